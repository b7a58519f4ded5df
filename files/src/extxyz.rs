//! Reading extended and plain XYZ.

use mlipd_atoms::vector::Vector;
use mlipd_atoms::{Cell, Structure, element};

use crate::comment::{self, Entry};
use crate::error::{Doubt, ReadError, at, quote};
use crate::frame::{Column, Frame, POSITIONS, find, join};
use crate::text::{Line, Lines, parse_flag, parse_number, usual_number};

/// The keys that go to the model.
const MODEL_KEYS: [&str; 2] = ["charge", "spin"];

/// The columns that are read here in any letter case, and by ASE in this one.
const COLUMNS: [&str; 8] =
    ["species", "symbols", "pos", "positions", "move_mask", "masses", "momenta", "initial_charges"];

/// Whether a frame comes after so many lines.
pub(crate) fn begins(lines: &mut Lines, skipped: usize) -> Result<bool, ReadError> {
    let is_atom = |text: &str| match text.split_whitespace().collect::<Vec<_>>()[..] {
        [symbol, x, y, z, ..] => {
            parse_element(symbol).is_ok() && [x, y, z].iter().all(|text| parse_number(text).is_ok())
        }
        _ => false,
    };
    Ok(lines.ahead(skipped)?.is_some_and(|count| count.trim().parse::<usize>().is_ok())
        && (lines.ahead(skipped + 1)?.is_some_and(|comment| comment.to_lowercase().contains("properties="))
            || lines.ahead(skipped + 2)?.is_some_and(is_atom)))
}

pub(crate) fn next(lines: &mut Lines) -> Result<Option<Frame>, ReadError> {
    let Some(Line { text: count, number: first, .. }) = lines.next_filled()? else { return Ok(None) };
    let uncounted = |_| at(first)(format!("expected a frame's number of atoms, found {}", quote(&count)));
    let atoms: usize = count.trim().parse().map_err(uncounted)?;
    let ends = |found| at(first)(format!("the frame has {atoms} atoms, but the file ends after {found}"));
    let comment = lines.next()?.ok_or_else(|| ends(0))?;
    let mut draft = Draft::new(&comment.text).map_err(at(comment.number))?;
    let mut doubts = Vec::from_iter(doubt(&comment.text, &draft.info).map(|text| Doubt { line: comment.number, text }));
    let mut before = String::new();
    for found in 0..atoms {
        let line = lines.next()?.ok_or_else(|| ends(found))?;
        draft.push_atom(&line.text).map_err(at(line.number))?;
        doubts.extend(line.may_be_cut(&before));
        before = line.text;
    }
    if !draft.states_periodicity {
        draft.take_vectors(lines)?;
    }
    draft.finish(doubts).map(Some).map_err(at(first))
}

/// A frame whose comment line has been read.
struct Draft {
    cell: Cell,
    states_periodicity: bool,
    info: Vec<Entry>,
    columns: Vec<Column>,
    /// Without `Properties`, what each line has after the position.
    extra: Option<Vec<Vec<String>>>,
    element_column: usize,
    position_column: usize,
    /// Whether LAMMPS has written it, whose numbers for atoms are not atomic ones.
    has_types: bool,
    numbers: Vec<u32>,
    positions: Vec<Vector>,
}

impl Draft {
    fn new(line: &str) -> Result<Self, String> {
        let mut info = entries(line)?;
        let mut take = |key: &str, is_it: fn(&Entry) -> bool| {
            let fits = |entry: &mut Entry| entry.value.is_some() && entry.key.eq_ignore_ascii_case(key) && is_it(entry);
            let mut found = info.extract_if(.., fits);
            match (found.next(), found.next()) {
                (_, Some(_)) => Err(format!("{key} is given twice")),
                (entry, None) => Ok(entry.and_then(|entry| entry.value)),
            }
        };
        let lattice = take("Lattice", Entry::is_lattice)?;
        let (pbc, properties) = (take("pbc", |_| true)?, take("Properties", |_| true)?);
        // Dropping a cell that is hidden in another entry would turn a crystal into a cluster.
        if let Some(text) = lattice.is_none().then(|| comment::hidden_lattice(&info)).flatten() {
            return Err(format!(
                "Lattice must be an entry of its own, with its numbers in quotes, not {}",
                quote(&text)
            ));
        }
        for key in MODEL_KEYS {
            let mut values = info.iter().filter(|entry| entry.key == key).map(|entry| &entry.value);
            if values.next().is_some_and(|first| values.any(|other| other != first)) {
                return Err(format!("{key} is given twice"));
            }
        }
        let vectors = lattice.as_deref().map(parse_lattice).transpose()?;
        let periodic = pbc.as_deref().map(parse_pbc).transpose()?.unwrap_or([vectors.is_some(); 3]);
        let columns = parse_properties(properties.as_deref().unwrap_or("species:S:1:pos:R:3"))?;
        // As in ASE, atomic numbers win over symbols. A small z may be anything.
        let numbers = columns.iter().position(|column| ["Z", "numbers"].contains(&&*column.name) && column.width == 1);
        Ok(Self {
            cell: Cell::new(vectors.unwrap_or_default(), periodic).map_err(|error| error.to_string())?,
            info,
            states_periodicity: lattice.is_some() || pbc.is_some(),
            extra: properties.is_none().then(Vec::new),
            element_column: numbers.map_or_else(|| find(&columns, &["species", "symbols", "Z", "numbers"], 1), Ok)?,
            position_column: find(&columns, &POSITIONS, 3)?,
            has_types: line.trim_start().starts_with("Atoms. Timestep:"),
            columns,
            numbers: Vec::new(),
            positions: Vec::new(),
        })
    }

    fn push_atom(&mut self, line: &str) -> Result<(), String> {
        let fields: Vec<&str> =
            line.split(|c: char| c.is_whitespace() || c == '\u{feff}').filter(|field| !field.is_empty()).collect();
        let expected: usize = self.columns.iter().map(|column| column.width).sum();
        if fields.len() < expected || (self.extra.is_none() && fields.len() > expected) {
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
                if self.has_types && own[0].parse::<u32>().is_ok() {
                    return Err("this is a type of LAMMPS, and no element; name them with `dump_modify element`".into());
                }
                let number = parse_element(own[0])?;
                self.numbers.push(number);
                element::symbol(number).filter(|_| column.kind == 'S').unwrap_or(own[0]).to_owned()
            } else {
                own.iter().map(|field| usual_field(field, column.kind)).collect::<Vec<_>>().join(" ")
            });
        }
        self.extra.iter_mut().for_each(|extra| extra.push(rest.iter().map(|&field| field.to_owned()).collect()));
        Ok(())
    }

    /// ADF and ASE may put the periodic vectors after the atoms, as `VEC1 x y z`.
    fn take_vectors(&mut self, lines: &mut Lines) -> Result<(), ReadError> {
        let (mut vectors, mut periodic) = ([[0.0; 3]; 3], [false; 3]);
        for axis in 0..3 {
            let label = format!("vec{}", axis + 1);
            let text = lines.ahead(0)?.unwrap_or_default().trim_start().to_lowercase();
            let Some(numbers) = text.strip_prefix(&label) else { break };
            lines.next()?;
            let numbers = items(numbers).map(parse_number).collect::<Result<Vec<_>, _>>();
            let vector = numbers.and_then(|numbers| numbers.try_into().map_err(|_| "a vector needs 3 numbers".into()));
            (vectors[axis], periodic[axis]) = (vector.map_err(at(lines.taken()))?, true);
        }
        self.cell = Cell::new(vectors, periodic).map_err(|error| at(lines.taken())(error.to_string()))?;
        self.states_periodicity = periodic[0];
        Ok(())
    }

    fn finish(self, doubts: Vec<Doubt>) -> Result<Frame, String> {
        let structure = Structure::new(self.numbers, self.positions, self.cell).map_err(|error| error.to_string())?;
        let mut frame = Frame {
            structure,
            info: self.info,
            columns: self.columns,
            states_periodicity: self.states_periodicity,
            doubts,
        };
        if let Some(extra) = self.extra.filter(|extra| extra.iter().all(|row| row.len() == extra[0].len())) {
            let kind = if extra.iter().flatten().all(|field| field.parse::<f64>().is_ok()) { 'R' } else { 'S' };
            frame.set_rows("extra", kind, extra[0].len(), extra.iter().map(|row| row.join(" ")).collect());
        }
        Ok(frame)
    }
}

/// Free text becomes the key `comment`, beside any pairs that it has.
fn entries(line: &str) -> Result<Vec<Entry>, String> {
    let lower = line.to_lowercase();
    let keys = [(line, "Lattice"), (&lower, "properties"), (&lower, "pbc")];
    if comment::has_lattice(line) || keys.iter().any(|(text, key)| comment::after(text, key).next().is_some()) {
        return comment::parse(line).ok_or_else(|| "the comment line leaves a quote or a bracket open".to_owned());
    }
    let is_pair = |entry: &Entry| !entry.key.is_empty() && entry.value.is_some();
    // Written back as keys, these words would be taken for the frame's own.
    let is_flag = |entry: &Entry| !["", "Lattice", "Properties", "pbc", "stress", "virial"].contains(&&*entry.key);
    let entries = comment::parse(line);
    match entries {
        Some(all) if all.first().is_none_or(is_pair) && all.iter().all(|each| is_pair(each) || is_flag(each)) => {
            Ok(all)
        }
        _ => {
            let pairs = entries.into_iter().flatten().filter(|entry| is_pair(entry) && entry.key != "comment");
            Ok(pairs.chain([Entry::new("comment", line.trim())]).collect())
        }
    }
}

fn doubt(comment: &str, info: &[Entry]) -> Option<String> {
    if comment.contains("CELL(abcABC):") || comment.contains("CELL{H}:") {
        return Some("the cell and the units in i-PI's comment are not read; `mlipd ipi` gets them from i-PI".into());
    }
    let lower = comment.to_lowercase();
    let is_lost = |key: &&str| {
        comment::after(&lower, key).next().is_some() && !info.iter().any(|entry| entry.key.eq_ignore_ascii_case(key))
    };
    let key = MODEL_KEYS.into_iter().find(is_lost)?;
    Some(format!("its {key}= is no entry of its own, so the model gets no {key}"))
}

fn usual_field(text: &str, kind: char) -> String {
    match kind {
        'R' => usual_number(text),
        'L' => parse_flag(text).map_or(text, |flag| if flag { "T" } else { "F" }).to_owned(),
        _ => text.to_owned(),
    }
}

fn parse_element(text: &str) -> Result<u32, String> {
    element::number(text).or_else(|| text.parse().ok()).ok_or_else(|| format!("{} is not an element", quote(text)))
}

fn items(array: &str) -> impl Iterator<Item = &str> {
    array.split(|c: char| c.is_whitespace() || ",[]".contains(c)).filter(|item| !item.is_empty())
}

fn parse_lattice(text: &str) -> Result<[Vector; 3], String> {
    let numbers = items(text).map(parse_number).collect::<Result<Vec<_>, _>>()?;
    match numbers.as_chunks() {
        (&[a, b, c], []) => Ok([a, b, c]),
        _ => Err(format!("Lattice needs 9 numbers, but has {}", numbers.len())),
    }
}

fn parse_pbc(text: &str) -> Result<[bool; 3], String> {
    match items(text).map(parse_flag).collect::<Option<Vec<_>>>().as_deref() {
        Some(&[all]) => Ok([all; 3]),
        Some(&[a, b, c]) => Ok([a, b, c]),
        _ => Err(format!("pbc must be like \"T T F\", but is {}", quote(text))),
    }
}

fn parse_properties(text: &str) -> Result<Vec<Column>, String> {
    let parts: Vec<_> = text.split(':').collect();
    let usual = |name: &str| {
        let is_alone = parts.iter().step_by(3).filter(|other| other.eq_ignore_ascii_case(name)).count() == 1;
        COLUMNS.into_iter().find(|usual| is_alone && usual.eq_ignore_ascii_case(name)).unwrap_or(name).to_owned()
    };
    let column = |triple: &[&str]| match *triple {
        [name, kind, width] => Some(Column {
            name: usual(name),
            kind: kind.to_uppercase().parse().ok().filter(|&kind| "SRIL".contains(kind))?,
            width: width.parse::<u16>().ok().filter(|&width| width > 0)?.into(),
            rows: Vec::new(),
        }),
        _ => None,
    };
    let columns: Option<_> = parts.chunks(3).map(column).collect();
    columns.ok_or_else(|| format!("Properties must be like species:S:1:pos:R:3, but is {}", quote(text)))
}
