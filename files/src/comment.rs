//! The comment line: `key=value` pairs, where a value may be quoted or bracketed.

use crate::text::{parse_number, usual_number};

/// After `""` ASE would take the next entry for the value.
const EMPTY: &str = "_JSON \"\"";

/// One pair, or a bare key.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Entry {
    pub key: String,
    /// Without its outer quotes or brackets and its escapes.
    pub value: Option<String>,
    /// The whole entry as it is written.
    pub text: String,
}

impl Entry {
    pub fn new(key: &str, value: &str) -> Self {
        let value = if value.is_empty() { EMPTY } else { value };
        let text = format!("{}={}", written(key), written(value));
        Self { key: key.to_owned(), value: Some(value.to_owned()), text }
    }

    /// In a spelling that ASE reads back.
    fn mended(self) -> Self {
        let is_misread = self.text.ends_with('\\') || self.text.contains('\'') && !self.text.contains("='");
        let Some(value) = &self.value else {
            return if is_misread { Self { text: written(&self.key), ..self } } else { self };
        };
        // Without a point, 3d6 is more likely a name than a number.
        let is_numeric = value.split_whitespace().all(|word| word.contains('.') && parse_number(word).is_ok());
        if is_numeric && value.split_whitespace().any(|word| word.parse::<f64>().is_err()) {
            return Self::new(&self.key, &value.split_whitespace().map(usual_number).collect::<Vec<_>>().join(" "));
        }
        if is_misread || value.is_empty() { Self::new(&self.key, value) } else { self }
    }

    /// Whether it is a frame's `Lattice`, and not a label such as `lattice=fcc`.
    pub fn is_lattice(&self) -> bool {
        self.key == "Lattice" || (self.key.eq_ignore_ascii_case("lattice") && has_lattice(&self.text))
    }
}

fn written(text: &str) -> String {
    match !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "+-._:".contains(c)) {
        true => text.to_owned(),
        false => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace(['\n', '\r', '\0'], " ")),
    }
}

/// What follows each `key=` in a text, unless the key is only the end of a longer word.
pub(crate) fn after<'a>(text: &'a str, key: &'a str) -> impl Iterator<Item = &'a str> {
    let starts = text.match_indices(key).map(|(start, _)| start);
    let starts = starts.filter(|&start| !text[..start].ends_with(|c: char| c.is_alphabetic() || c == '_'));
    starts.filter_map(|start| text[start + key.len()..].trim_start_matches([' ', '\t', '"', '\'']).strip_prefix('='))
}

/// Whether several numbers follow a `lattice=` anywhere in a text.
pub(crate) fn has_lattice(text: &str) -> bool {
    after(&text.to_lowercase(), "lattice").any(|rest| {
        let words = rest.split(|c: char| c.is_whitespace() || ",[]{}\"'\\".contains(c)).filter(|word| !word.is_empty());
        words.take(2).filter(|word| parse_number(word).is_ok()).count() == 2
    })
}

/// The text of a cell that is no entry of its own, for want of a space or of quotes.
pub(crate) fn hidden_lattice(entries: &[Entry]) -> Option<String> {
    let with_next =
        |index: usize| entries[index..].iter().take(2).map(|entry| &*entry.text).collect::<Vec<_>>().join(" ");
    (0..entries.len()).map(with_next).find(|text| has_lattice(text))
}

/// The entries of a line, or `None` if a quote or a bracket is left open.
pub(crate) fn parse(line: &str) -> Option<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut rest = line.trim();
    while !rest.is_empty() {
        let (key, key_end) = word(rest, true)?;
        // Unquoted, an empty key would give its value to a bare key that is written before it.
        let key_text = if key_end == 0 { "\"\"" } else { &rest[..key_end] };
        rest = rest[key_end..].trim_start();
        let mut entry = Entry { key, value: None, text: key_text.to_owned() };
        if let Some(after) = rest.strip_prefix('=') {
            let trimmed = after.trim_start();
            let (value, end) = word(trimmed, false)?;
            // In `a= b=1` the first value is empty: the next word is a key.
            let next_is_key = trimmed.len() < after.len() && word(trimmed, true)?.1 < end;
            let (value, end) = if next_is_key { (String::new(), 0) } else { (value, end) };
            entry.text = format!("{key_text}={}", if end == 0 { "\"\"" } else { &trimmed[..end] });
            entry.value = Some(value);
            rest = trimmed[end..].trim_start();
        }
        entries.push(entry.mended());
    }
    Some(entries)
}

/// The word that `text` starts with, and its length in bytes. A key also ends at `=`.
fn word(text: &str, is_key: bool) -> Option<(String, usize)> {
    let mut content = String::new();
    let mut closers: Vec<char> = Vec::new();
    let mut characters = text.char_indices();
    while let Some((at, character)) = characters.next() {
        let quoted = matches!(closers.last(), Some('"' | '\''));
        let closer = match character {
            _ if quoted => None,
            // As in 2,2'-bipyridine.
            '\'' if at > 0 && closers.is_empty() => None,
            '"' | '\'' => Some(character),
            '[' => Some(']'),
            '{' => Some('}'),
            _ => None,
        };
        if character == '\\' {
            content.push(characters.next().map_or(character, |(_, escaped)| escaped));
        } else if closers.last() == Some(&character) {
            closers.pop();
            content.extend((!closers.is_empty()).then_some(character));
        } else if let Some(closer) = closer {
            content.extend((!closers.is_empty()).then_some(character));
            closers.push(closer);
        } else if closers.is_empty() && (character.is_whitespace() || (is_key && character == '=')) {
            return Some((content, at));
        } else {
            content.push(character);
        }
    }
    closers.is_empty().then_some((content, text.len()))
}
