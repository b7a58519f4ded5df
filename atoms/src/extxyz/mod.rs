//! Extended XYZ files, read so that every label in them can be written back as it was.

mod comment;
mod read;

use std::io::{self, Write};

pub use self::read::{ReadError, read};
use crate::vector::Vector;
use crate::{Cell, Output, Prediction, Structure, StructureError};

const POSITIONS: [&str; 2] = ["pos", "positions"];

/// One structure of a file, with its labels.
#[derive(Debug, Clone, PartialEq)]
pub struct Frame {
    structure: Structure,
    /// The comment line's entries but for `Properties`, `Lattice` and `pbc`.
    info: Vec<comment::Entry>,
    /// Every column, species and positions included.
    columns: Vec<Column>,
}

/// A per-atom property, as text.
#[derive(Debug, Clone, PartialEq)]
struct Column {
    name: String,
    /// `S`, `R`, `I` or `L`.
    kind: char,
    width: usize,
    /// One string an atom, holding its `width` fields.
    rows: Vec<String>,
}

/// The column of that width that has the first of some names, in any letter case.
fn find(columns: &[Column], names: &[&str], width: usize) -> Result<usize, String> {
    let position = |name: &&str| columns.iter().position(|c| c.name.eq_ignore_ascii_case(name) && c.width == width);
    names.iter().find_map(position).ok_or_else(|| format!("Properties has no column {:?} of width {width}", names[0]))
}

/// Numbers with as many digits as it takes to read them back exactly.
fn join(numbers: &[f64]) -> String {
    numbers.iter().map(|x| format!("{x:?}")).collect::<Vec<_>>().join(" ")
}

impl Frame {
    /// The atoms and their cell.
    pub fn structure(&self) -> &Structure {
        &self.structure
    }

    /// The value of a key of the comment line, without its quotes.
    pub fn info(&self, key: &str) -> Option<&str> {
        self.info.iter().find(|entry| entry.key == key)?.value.as_deref()
    }

    /// The text of a column, for each atom.
    pub fn column(&self, name: &str) -> Option<&[String]> {
        self.columns.iter().find(|column| column.name == name).map(|column| &column.rows[..])
    }

    /// The names of its keys, and then of its columns.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.info.iter().map(|entry| &*entry.key).chain(self.columns.iter().map(|column| &*column.name))
    }

    /// Puts its atoms elsewhere, in a cell that is periodic as before.
    pub fn move_to(&mut self, positions: Vec<Vector>, vectors: [Vector; 3]) -> Result<(), StructureError> {
        let cell = Cell::new(vectors, self.structure.cell().periodic())?;
        self.structure = Structure::new(self.structure.numbers().to_vec(), positions, cell)?;
        let column = find(&self.columns, &POSITIONS, 3).expect("a frame has positions");
        self.columns[column].rows = self.structure.positions().iter().map(|position| join(position)).collect();
        Ok(())
    }

    /// Removes what [`Self::set_prediction`] and [`Self::set_term`] store.
    pub fn clear_prediction(&mut self) {
        let ours = |key: &str| {
            key.strip_prefix("mlipd_").is_some_and(|name| name.starts_with("term_") || name.parse::<Output>().is_ok())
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
        self.columns.retain(|column| column.name != name);
        let width = values.len() / self.structure.atoms();
        if width > 0 {
            let rows = values.chunks(width).map(join).collect();
            self.columns.push(Column { name: name.to_owned(), kind: 'R', width, rows });
        }
    }

    /// Writes the frame.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let cell = self.structure.cell();
        writeln!(out, "{}", self.structure.atoms())?;
        // A label that seems to hide a cell is read only beside a real one, even of zeros.
        if self.info.iter().any(comment::Entry::hides_a_lattice) || cell.vectors() != &[[0.0; 3]; 3] {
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
