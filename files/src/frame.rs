//! A structure with its labels, which are kept as the text of extended XYZ.

use std::io::{self, Write};

use mlipd_atoms::vector::Vector;
use mlipd_atoms::{Cell, Output, Prediction, Structure, StructureError, element};

use crate::comment;
use crate::error::Doubt;
use crate::text::{parse_flag, parse_number};

pub(crate) const POSITIONS: [&str; 2] = ["pos", "positions"];

/// One structure of a file, with its labels.
#[derive(Debug, Clone)]
pub struct Frame {
    pub(crate) structure: Structure,
    /// The comment line's entries but for `Properties`, `Lattice` and `pbc`.
    pub(crate) info: Vec<comment::Entry>,
    /// Every column, species and positions included.
    pub(crate) columns: Vec<Column>,
    pub(crate) states_periodicity: bool,
    pub(crate) doubts: Vec<Doubt>,
}

/// Frames are equal if they are written alike.
impl PartialEq for Frame {
    fn eq(&self, other: &Self) -> bool {
        (&self.structure, &self.info, &self.columns) == (&other.structure, &other.info, &other.columns)
    }
}

/// A per-atom property, as text.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Column {
    pub name: String,
    /// `S`, `R`, `I` or `L`.
    pub kind: char,
    pub width: usize,
    /// One string an atom, holding its `width` fields.
    pub rows: Vec<String>,
}

/// The column of that width that has the first of some names, in any letter case.
pub(crate) fn find(columns: &[Column], names: &[&str], width: usize) -> Result<usize, String> {
    let position = |name: &&str| columns.iter().position(|c| c.name.eq_ignore_ascii_case(name) && c.width == width);
    names.iter().find_map(position).ok_or_else(|| format!("Properties has no column {:?} of width {width}", names[0]))
}

/// Numbers with as many digits as it takes to read them back exactly.
pub(crate) fn join(numbers: &[f64]) -> String {
    numbers.iter().map(|x| format!("{x:?}")).collect::<Vec<_>>().join(" ")
}

/// What has a name in that very spelling, or else in any letter case.
fn named<'a, T>(items: &'a [T], name: &str, own: impl Fn(&T) -> &str) -> Option<&'a T> {
    items
        .iter()
        .find(|item| own(item) == name)
        .or_else(|| items.iter().find(|item| own(item).eq_ignore_ascii_case(name)))
}

impl Frame {
    /// With no labels.
    pub fn new(structure: Structure) -> Self {
        let symbol = |&number: &u32| element::symbol(number).map_or_else(|| number.to_string(), str::to_owned);
        let symbols = structure.numbers().iter().map(symbol).collect();
        let positions = structure.positions().as_flattened().to_vec();
        let states_periodicity = *structure.cell() != Cell::default();
        let mut frame =
            Self { structure, info: Vec::new(), columns: Vec::new(), states_periodicity, doubts: Vec::new() };
        frame.set_rows("species", 'S', 1, symbols);
        frame.set_column(POSITIONS[0], &positions);
        frame
    }

    /// Whether the file has a cell, or says that there is none. A plain XYZ file does neither.
    pub fn states_periodicity(&self) -> bool {
        self.states_periodicity
    }

    /// What its reader should be warned of.
    pub fn doubts(&self) -> &[Doubt] {
        &self.doubts
    }

    /// The atoms and their cell.
    pub fn structure(&self) -> &Structure {
        &self.structure
    }

    /// The value of a key of the comment line, without its quotes. Names are found in any letter case.
    pub fn info(&self, key: &str) -> Option<&str> {
        named(&self.info, key, |entry| &entry.key)?.value.as_deref()
    }

    /// A key's number. What is not one is NaN.
    pub fn number(&self, key: &str) -> Option<f64> {
        self.info(key).map(|text| parse_number(text.trim().trim_end_matches([',', ';'])).unwrap_or(f64::NAN))
    }

    /// A key's numbers, in a list or in nested ones. What is not one is NaN.
    pub fn key_numbers(&self, key: &str) -> Option<Vec<f64>> {
        let text = self.info(key)?;
        let fields = text.trim_start_matches("_JSON").split(|c: char| c.is_whitespace() || "[]{},;".contains(c));
        Some(fields.filter(|field| !field.is_empty()).map(|field| parse_number(field).unwrap_or(f64::NAN)).collect())
    }

    fn fields(&self, name: &str) -> Option<impl Iterator<Item = &str>> {
        Some(named(&self.columns, name, |column| &column.name)?.rows.iter().flat_map(|row| row.split(' ')))
    }

    /// A column's numbers, atom after atom. What is not one is NaN.
    pub fn numbers(&self, name: &str) -> Option<Vec<f64>> {
        Some(self.fields(name)?.map(|text| parse_number(text).unwrap_or(f64::NAN)).collect())
    }

    /// A column's logical values, atom after atom. What is not one is `None`.
    pub fn flags(&self, name: &str) -> Option<Vec<Option<bool>>> {
        Some(self.fields(name)?.map(parse_flag).collect())
    }

    /// The names of its keys that have a value, and then of its columns.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        let keys = self.info.iter().filter(|entry| entry.value.is_some()).map(|entry| &*entry.key);
        keys.chain(self.columns.iter().map(|column| &*column.name))
    }

    /// Puts its atoms elsewhere, in a cell that is periodic as before.
    pub fn move_to(&mut self, positions: Vec<Vector>, vectors: [Vector; 3]) -> Result<(), StructureError> {
        let cell = Cell::new(vectors, self.structure.cell().periodic())?;
        self.structure = Structure::new(self.structure.numbers().to_vec(), positions, cell)?;
        let column = find(&self.columns, &POSITIONS, 3).expect("a frame has positions");
        self.columns[column].rows = self.structure.positions().iter().map(|position| join(position)).collect();
        Ok(())
    }

    /// Removes what [`Self::set_prediction`], [`Self::set_term`] and [`Self::set_properties`] store.
    pub fn clear_prediction(&mut self) {
        let ours = |key: &str| {
            key.strip_prefix("mlipd_").is_some_and(|name| {
                ["term_", "property_"].iter().any(|start| name.starts_with(start)) || name.parse::<Output>().is_ok()
            })
        };
        self.info.retain(|entry| !ours(&entry.key));
        self.columns.retain(|column| !ours(&column.name));
    }

    /// Stores each output of a prediction under its name after `mlipd_`, in place of an earlier one.
    pub fn set_prediction(&mut self, prediction: &Prediction) {
        self.clear_prediction();
        self.set_numbers("mlipd_energy", &[prediction.energy]);
        self.set_numbers("mlipd_stress", prediction.stress.as_slice().as_flattened());
        self.set_column("mlipd_forces", prediction.forces.as_flattened());
        self.set_column("mlipd_energies", &prediction.energies);
        for (output, array) in &prediction.arrays {
            let key = format!("mlipd_{}", output.name());
            match output.is_per_atom() {
                true => self.set_column(&key, &array.values),
                false => self.set_numbers(&key, &array.values),
            }
        }
    }

    /// Stores one term's share of the energy.
    pub fn set_term(&mut self, name: &str, energy: f64) {
        self.set_numbers(&format!("mlipd_term_{name}"), &[energy]);
    }

    /// Stores a model's properties, in the order of their names.
    pub fn set_properties<'a>(&mut self, properties: impl IntoIterator<Item = (&'a String, &'a f64)>) {
        for (name, &value) in std::collections::BTreeMap::from_iter(properties) {
            self.set_numbers(&format!("mlipd_property_{name}"), &[value]);
        }
    }

    /// Sets a key of the comment line, or removes it.
    pub fn set_info(&mut self, key: &str, value: Option<&str>) {
        self.info.retain(|entry| entry.key != key);
        self.info.extend(value.map(|value| comment::Entry::new(key, value)));
    }

    /// Sets a key to some numbers, or with none removes it.
    pub fn set_numbers(&mut self, key: &str, values: &[f64]) {
        self.set_info(key, (!values.is_empty()).then(|| join(values)).as_deref());
    }

    /// Sets a column to as many numbers for each atom, or with none removes it.
    pub fn set_column(&mut self, name: &str, values: &[f64]) {
        let width = values.len() / self.structure.atoms();
        self.set_rows(name, 'R', width, values.chunks(width.max(1)).map(join).collect());
    }

    pub(crate) fn set_rows(&mut self, name: &str, kind: char, width: usize, rows: Vec<String>) {
        self.columns.retain(|column| column.name != name);
        self.columns.extend((width > 0).then(|| Column { name: name.to_owned(), kind, width, rows }));
    }

    /// Writes the frame as extended XYZ.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let cell = self.structure.cell();
        writeln!(out, "{}", self.structure.atoms())?;
        // A label that seems to hide a cell is read only beside a real one, even of zeros.
        if comment::hidden_lattice(&self.info).is_some() || cell.vectors() != &[[0.0; 3]; 3] {
            write!(out, "Lattice=\"{}\" ", join(cell.vectors().as_flattened()))?;
        }
        let properties: Vec<_> = self.columns.iter().map(|c| format!("{}:{}:{}", c.name, c.kind, c.width)).collect();
        write!(out, "{}", comment::Entry::new("Properties", &properties.join(":")).text)?;
        for entry in &self.info {
            write!(out, " {}", entry.text)?;
        }
        writeln!(out, " pbc=\"{}\"", cell.periodic().map(|periodic| if periodic { "T" } else { "F" }).join(" "))?;
        for atom in 0..self.structure.atoms() {
            let fields: Vec<&str> = self.columns.iter().map(|column| column.rows[atom].as_str()).collect();
            writeln!(out, "{}", fields.join(" "))?;
        }
        Ok(())
    }
}
