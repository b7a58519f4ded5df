//! The comment line: `key=value` pairs, where a value may be quoted or bracketed.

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
        let written =
            |text: &str| match !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "+-._:".contains(c)) {
                true => text.to_owned(),
                false => {
                    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace(['\n', '\r', '\0'], " "))
                }
            };
        let text = format!("{}={}", written(key), written(value));
        Self { key: key.to_owned(), value: Some(value.to_owned()), text }
    }

    /// Whether a `Lattice` has run into it, for want of a space.
    pub fn hides_a_lattice(&self) -> bool {
        let key = self.key.to_lowercase();
        let after_a_separator = key.strip_suffix("lattice").is_some_and(|start| start.ends_with(['#', ',', ';']));
        after_a_separator || self.text.to_lowercase().strip_prefix(&key).unwrap_or(&key).contains("lattice=")
    }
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
        entries.push(entry);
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
            '"' | '\'' => Some(character),
            '[' => Some(']'),
            '{' => Some('}'),
            _ => None,
        };
        if character == '\\' {
            content.push(characters.next()?.1);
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
