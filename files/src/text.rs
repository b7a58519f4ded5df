//! Text as people save it: in any usual encoding, with any line breaks, and with Fortran's numbers.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::error::{Doubt, ReadError, quote};

pub(crate) type Source = Box<dyn Read + Send>;

/// The first bytes of a source, and the source as it was.
pub(crate) fn peek(mut source: Source, count: u64) -> io::Result<(Vec<u8>, Source)> {
    let mut head = Vec::new();
    source.by_ref().take(count).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}

/// A whole text file, with `\n` after each line.
pub fn read_text(path: &Path) -> Result<String, ReadError> {
    let (mut lines, mut text) = (Lines::new(Box::new(File::open(path)?))?, String::new());
    while let Some(line) = lines.next()? {
        text.extend([&*line.text, "\n"]);
    }
    Ok(text)
}

pub(crate) struct Line {
    pub text: String,
    /// Counted from 1.
    pub number: usize,
    has_break: bool,
}

impl Line {
    pub fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }

    /// A file that stops within its last number looks like one that only lacks its last line break.
    pub fn may_be_cut(&self, before: &str) -> Option<Doubt> {
        let decimals = |field: &str| field.split_once('.').map(|(_, digits)| digits.len());
        let last =
            self.text.split_whitespace().next_back().filter(|last| !self.has_break && parse_number(last).is_ok())?;
        let mut others: Vec<_> = before.split_whitespace().chain(self.text.split_whitespace()).collect();
        others.pop();
        let usual: Vec<_> = others.into_iter().filter_map(decimals).collect();
        let fewest = decimals(last).unwrap_or(0).max(3);
        let text = format!("the file ends at {}, which has too few digits; it may be cut short", quote(last));
        (usual.len() >= 5 && usual.iter().all(|&each| each == usual[0] && each > fewest))
            .then_some(Doubt { line: self.number, text })
    }
}

/// UTF-8 or UTF-16. Other bytes can only be in labels, and are read as Windows-1252.
pub(crate) struct Lines {
    reader: BufReader<Source>,
    ahead: VecDeque<Line>,
    count: usize,
    /// Those that were read since the last character of a line.
    returns: usize,
}

impl Lines {
    pub fn new(source: Source) -> io::Result<Self> {
        let (head, source) = peek(source, 4)?;
        let unmarked = match head[..] {
            [1..=127, 0, 1..=255, 0] => Some(UTF_16LE),
            [0, 1..=127, 0, 1..=255] => Some(UTF_16BE),
            _ => None,
        };
        let decoder = DecodeReaderBytesBuilder::new().encoding(unmarked).utf8_passthru(true).build(source);
        let reader = BufReader::with_capacity(1 << 16, Box::new(decoder) as Source);
        Ok(Self { reader, ahead: VecDeque::new(), count: 0, returns: 0 })
    }

    /// How many have been taken.
    pub fn taken(&self) -> usize {
        self.count - self.ahead.len()
    }

    pub fn next(&mut self) -> Result<Option<Line>, ReadError> {
        self.ahead(0)?;
        Ok(self.ahead.pop_front())
    }

    /// The next one that is not blank.
    pub fn next_filled(&mut self) -> Result<Option<Line>, ReadError> {
        loop {
            match self.next()? {
                Some(line) if line.is_blank() => {}
                other => return Ok(other),
            }
        }
    }

    /// The one that comes after so many others, without taking it.
    pub fn ahead(&mut self, others: usize) -> Result<Option<&str>, ReadError> {
        while self.ahead.len() <= others && self.read()? {}
        Ok(self.ahead.get(others).map(|line| &*line.text))
    }

    /// A line ends at `\n`, `\r\n`, `\r`, or the `\r\r\n` of a file that was converted twice.
    fn read(&mut self) -> Result<bool, ReadError> {
        let mut bytes = Vec::new();
        loop {
            let line = self.count + 1;
            let damaged = |error| ReadError::Line(line, format!("the file is damaged or cut short: {error}"));
            let buffer = self.reader.fill_buf().map_err(damaged)?;
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            let (taken, stop) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
            let returns = std::mem::take(&mut self.returns);
            match (returns, buffer.first()) {
                (1 | 2, Some(b'\n')) => self.reader.consume(1),
                (1, Some(b'\r')) => {
                    self.returns = 2;
                    self.reader.consume(1);
                }
                (2, _) => return Ok(self.push(bytes, true)),
                (_, None) => return Ok(!bytes.is_empty() && self.push(bytes, false)),
                _ if stop == Some(0) => {
                    return Err(ReadError::Line(line, "this is not text: it has a zero byte".into()));
                }
                _ => {
                    bytes.extend(&buffer[..taken]);
                    self.reader.consume(taken + usize::from(stop.is_some()));
                    if stop.is_some() {
                        self.returns = usize::from(stop == Some(b'\r'));
                        return Ok(self.push(bytes, true));
                    }
                }
            }
        }
    }

    fn push(&mut self, bytes: Vec<u8>, has_break: bool) -> bool {
        let other = |error: std::string::FromUtf8Error| {
            let bytes = error.as_bytes();
            WINDOWS_1252
                .decode_without_bom_handling(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))
                .0
                .into()
        };
        let mut text = String::from_utf8(bytes).unwrap_or_else(other);
        // A mark inside the text comes from joining files.
        text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
        self.count += 1;
        self.ahead.push_back(Line { text, number: self.count, has_break });
        true
    }
}

/// A number, with Fortran's exponents allowed: `1.5D-3`, and `1.5-100` where three digits leave no room for a letter.
pub(crate) fn parse_number(text: &str) -> Result<f64, String> {
    let letterless = || {
        let (mantissa, exponent) = text.split_at_checked(text.len().checked_sub(4)?)?;
        let fits = mantissa.contains('.') && exponent.starts_with(['+', '-']);
        fits.then(|| format!("{mantissa}e{exponent}").parse().ok())?
    };
    let parsed = text.parse().or_else(|_| text.replace(['D', 'd'], "e").replace('−', "-").parse()).ok();
    parsed
        .or_else(letterless)
        .ok_or_else(|| format!("{} is not a number (write numbers like -1.5 or 2e-3)", quote(text)))
}

/// A number in a spelling that every program reads. Anything else stays.
pub(crate) fn usual_number(text: &str) -> String {
    match (text.parse::<f64>(), parse_number(text)) {
        (Err(_), Ok(number)) => format!("{number:?}"),
        _ => text.to_owned(),
    }
}

/// A logical value, as extended XYZ, Python or Fortran has it.
pub(crate) fn parse_flag(text: &str) -> Option<bool> {
    match &*text.trim_matches('.').to_lowercase() {
        "t" | "true" | "1" => Some(true),
        "f" | "false" | "0" => Some(false),
        _ => None,
    }
}
