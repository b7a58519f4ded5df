//! Reading frames.

use std::borrow::Cow;

use super::comment::{self, Entry};
use super::{Column, Frame, POSITIONS, find, join};
use crate::vector::Vector;
use crate::{Cell, Structure, element};

/// What is wrong with a file, and where.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct ReadError {
    /// Counted from 1.
    pub line: usize,
    /// The cause.
    pub problem: String,
}

/// All frames of an extended or plain XYZ file.
///
/// The text is UTF-8, or what its byte-order mark says. Other bytes can only be in labels, and are read
/// as Windows-1252.
pub fn read(bytes: &[u8]) -> Result<Vec<Frame>, ReadError> {
    let mut text = match encoding_rs::UTF_8.decode(bytes) {
        (text, _, false) => text,
        _ => encoding_rs::WINDOWS_1252.decode(bytes).0,
    };
    if text.contains('\0') {
        let problem = "this is not XYZ text: it is a binary or compressed file, or UTF-16 with no byte-order mark";
        return Err(ReadError { line: 1, problem: problem.to_owned() });
    }
    if text.contains('\r') {
        text = Cow::Owned(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"));
    }
    // A mark inside the text comes from joining files.
    let mut lines =
        text.lines().map(|line| line.trim_start_matches(|c: char| c == '\u{feff}' || c.is_whitespace())).zip(1..);
    let mut frames = Vec::new();
    while let Some((count, line)) = lines.find(|(text, _)| !text.trim().is_empty()) {
        let at = |line| move |problem| ReadError { line, problem };
        let atoms: usize = count
            .trim()
            .parse()
            .map_err(|_| at(line)(format!("expected a frame's number of atoms, found {}", quote(count))))?;
        let ends = |found| at(line)(format!("the frame has {atoms} atoms, but the file ends after {found}"));
        let mut frame = Header::parse(lines.next().ok_or_else(|| ends(0))?.0).map_err(at(line + 1))?;
        for found in 0..atoms {
            let (text, line) = lines.next().ok_or_else(|| ends(found))?;
            frame.push_atom(text).map_err(at(line))?;
        }
        let structure =
            Structure::new(frame.numbers, frame.positions, frame.cell).map_err(|e| at(line)(e.to_string()))?;
        frames.push(Frame { structure, info: frame.info, columns: frame.columns });
    }
    Ok(frames)
}

/// A frame whose comment line has been read.
struct Header {
    cell: Cell,
    info: Vec<Entry>,
    columns: Vec<Column>,
    /// Whether `Properties` was given. A plain XYZ line may carry more than is read.
    declared: bool,
    element_column: usize,
    position_column: usize,
    numbers: Vec<u32>,
    positions: Vec<Vector>,
}

impl Header {
    fn parse(line: &str) -> Result<Self, String> {
        let lower = line.to_lowercase();
        let extended = line.contains('=') && ["lattice", "properties", "pbc"].iter().any(|key| lower.contains(key));
        let mut info = match comment::parse(line) {
            Some(entries) if line.contains('=') || entries.is_empty() => entries,
            None if extended => return Err("the comment line leaves a quote or a bracket open".to_owned()),
            _ => vec![Entry::new("comment", line.trim())],
        };
        let mut take = |key: &str| {
            let mut found = info.extract_if(.., |entry| entry.value.is_some() && entry.key.eq_ignore_ascii_case(key));
            match (found.next(), found.next()) {
                (_, Some(_)) => Err(format!("{key} is given twice")),
                (entry, None) => Ok(entry.and_then(|entry| entry.value)),
            }
        };
        let (lattice, pbc, properties) = (take("Lattice")?, take("pbc")?, take("Properties")?);
        // Dropping a cell that is hidden in another entry would turn a crystal into a cluster.
        if let Some(entry) = info.iter().find(|entry| lattice.is_none() && entry.hides_a_lattice()) {
            return Err(format!("Lattice must be an entry of its own, but is part of {}", quote(&entry.text)));
        }
        let vectors = lattice.as_deref().map(parse_lattice).transpose()?;
        let periodic = pbc.as_deref().map(parse_pbc).transpose()?.unwrap_or([vectors.is_some(); 3]);
        let columns = parse_properties(properties.as_deref().unwrap_or("species:S:1:pos:R:3"))?;
        Ok(Self {
            cell: Cell::new(vectors.unwrap_or_default(), periodic).map_err(|error| error.to_string())?,
            info,
            declared: properties.is_some(),
            // As in ASE, atomic numbers win over symbols.
            element_column: find(&columns, &["Z", "numbers"], 1)
                .or_else(|_| find(&columns, &["species", "symbols"], 1))?,
            position_column: find(&columns, &POSITIONS, 3)?,
            columns,
            numbers: Vec::new(),
            positions: Vec::new(),
        })
    }

    fn push_atom(&mut self, line: &str) -> Result<(), String> {
        let fields: Vec<&str> = line.split_whitespace().collect();
        let expected: usize = self.columns.iter().map(|column| column.width).sum();
        if fields.len() < expected || (self.declared && fields.len() > expected) {
            return Err(format!("expected an atom's {expected} fields, found {} in {}", fields.len(), quote(line)));
        }
        let mut rest = &fields[..];
        for (index, column) in self.columns.iter_mut().enumerate() {
            let own;
            (own, rest) = rest.split_at(column.width);
            column.rows.push(if index == self.position_column {
                let position = [parse_number(own[0])?, parse_number(own[1])?, parse_number(own[2])?];
                self.positions.push(position);
                join(&position)
            } else if index == self.element_column {
                let number = element::number(own[0]).or_else(|| own[0].parse().ok());
                let number = number.ok_or_else(|| format!("{} is not an element", quote(own[0])))?;
                self.numbers.push(number);
                element::symbol(number).filter(|_| column.kind == 'S').unwrap_or(own[0]).to_owned()
            } else {
                own.join(" ")
            });
        }
        Ok(())
    }
}

/// A bounded quotation, for an error message.
fn quote(text: &str) -> String {
    format!("{:?}", text.trim().chars().take(60).collect::<String>())
}

fn items(array: &str) -> impl Iterator<Item = &str> {
    array.split(|c: char| c.is_whitespace() || ",[]".contains(c)).filter(|item| !item.is_empty())
}

/// A number, with Fortran's `D` exponent allowed.
fn parse_number(text: &str) -> Result<f64, String> {
    let parsed = text.parse().or_else(|_| text.replace(['D', 'd'], "e").parse());
    parsed.map_err(|_| format!("{} is not a number (write numbers like -1.5 or 2e-3)", quote(text)))
}

fn parse_lattice(text: &str) -> Result<[Vector; 3], String> {
    let numbers = items(text).map(parse_number).collect::<Result<Vec<_>, _>>()?;
    match numbers.as_chunks() {
        (&[a, b, c], []) => Ok([a, b, c]),
        _ => Err(format!("Lattice needs 9 numbers, but has {}", numbers.len())),
    }
}

fn parse_pbc(text: &str) -> Result<[bool; 3], String> {
    let flag = |item: &str| match item.to_lowercase().as_str() {
        "t" | "true" | "1" => Some(true),
        "f" | "false" | "0" => Some(false),
        _ => None,
    };
    match items(text).map(flag).collect::<Option<Vec<_>>>().as_deref() {
        Some(&[all]) => Ok([all; 3]),
        Some(&[a, b, c]) => Ok([a, b, c]),
        _ => Err(format!("pbc must be like \"T T F\", but is {}", quote(text))),
    }
}

fn parse_properties(text: &str) -> Result<Vec<Column>, String> {
    let column = |triple: &[&str]| match *triple {
        [name, kind, width] => Some(Column {
            name: name.to_owned(),
            kind: kind.to_uppercase().parse().ok().filter(|&kind| "SRIL".contains(kind))?,
            width: width.parse::<u16>().ok().filter(|&width| width > 0)?.into(),
            rows: Vec::new(),
        }),
        _ => None,
    };
    let columns: Option<_> = text.split(':').collect::<Vec<_>>().chunks(3).map(column).collect();
    columns.ok_or_else(|| format!("Properties must be like species:S:1:pos:R:3, but is {}", quote(text)))
}
