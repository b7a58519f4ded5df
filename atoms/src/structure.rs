//! Atoms and their cell, valid by construction.

use std::fmt;

use crate::element;
use crate::vector::{Vector, cross, determinant, norm};

/// Beyond this many Å a float64 coordinate no longer resolves a bond length to 1e-7 Å.
pub const MAX_COORDINATE: f64 = 1e9;

/// Vectors count as dependent when what they span is this small a share of the product of their lengths.
const DEGENERATE: f64 = 1e-13;

/// Why some numbers are not a structure. Atoms count from 0, as in ASE.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum StructureError {
    #[error("the structure has no atoms")]
    Empty,
    #[error("the structure has {numbers} atomic numbers but {positions} positions")]
    LengthMismatch { numbers: usize, positions: usize },
    #[error("atom {atom} ({}) is at {position:?}; coordinates must be finite and within {MAX_COORDINATE:e} Å of the origin", element::name(*.number))]
    Position { atom: usize, number: u32, position: Vector },
    #[error("the cell vector of {} is {vector:?}; it must be finite and within {MAX_COORDINATE:e} Å", axis_name(*.axis))]
    CellVector { axis: usize, vector: Vector },
    #[error("{} is periodic but its cell vector is zero; give it a length or make it not periodic", axis_name(*.axis))]
    ZeroAxis { axis: usize },
    #[error("the cell vectors of the periodic axes {axes:?} are linearly dependent")]
    DependentAxes { axes: Vec<usize> },
    #[error("`{}` must be numeric and finite", .0.name())]
    Condition(Condition),
}

fn axis_name(axis: usize) -> String {
    format!("axis {axis} ({})", ["a", "b", "c"][axis])
}

/// Whether each coordinate is finite, and no larger than [`MAX_COORDINATE`].
pub fn in_range(vector: &Vector) -> bool {
    vector.iter().all(|x| x.abs() <= MAX_COORDINATE)
}

/// Three cell vectors and which of them are periodic. The default is no cell.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Cell {
    vectors: [Vector; 3],
    periodic: [bool; 3],
}

impl Cell {
    /// A cell whose periodic vectors are independent. The others may be anything finite.
    pub fn new(vectors: [Vector; 3], periodic: [bool; 3]) -> Result<Self, StructureError> {
        for (axis, vector) in vectors.into_iter().enumerate() {
            if !in_range(&vector) {
                return Err(StructureError::CellVector { axis, vector });
            }
            if periodic[axis] && norm(vector) == 0.0 {
                return Err(StructureError::ZeroAxis { axis });
            }
        }
        let axes: Vec<usize> = (0..3).filter(|&axis| periodic[axis]).collect();
        let lengths: f64 = axes.iter().map(|&axis| norm(vectors[axis])).product();
        let span = match axes[..] {
            [a, b] => norm(cross(vectors[a], vectors[b])),
            [_, _, _] => determinant(&vectors).abs(),
            _ => lengths,
        };
        if span <= DEGENERATE * lengths {
            return Err(StructureError::DependentAxes { axes });
        }
        Ok(Self { vectors, periodic })
    }

    /// The cell vectors, as rows.
    pub fn vectors(&self) -> &[Vector; 3] {
        &self.vectors
    }

    /// Which axes are periodic.
    pub fn periodic(&self) -> [bool; 3] {
        self.periodic
    }

    /// The volume that stress refers to: absent when nothing is periodic or the cell is flat.
    pub fn volume(&self) -> Option<f64> {
        let volume = determinant(&self.vectors).abs();
        let lengths: f64 = self.vectors.iter().map(|&v| norm(v)).product();
        (self.periodic.contains(&true) && volume > DEGENERATE * lengths).then_some(volume)
    }
}

/// A number that describes a structure's electrons.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    /// The total charge.
    Charge,
    /// The multiplicity, 2S + 1.
    Spin,
}

impl Condition {
    /// In the order of their discriminants.
    pub const ALL: [Self; 2] = [Self::Charge, Self::Spin];

    /// As messages and `Atoms.info` have it.
    pub fn name(self) -> &'static str {
        ["charge", "spin"][self as usize]
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["total charge", "spin"][*self as usize])
    }
}

/// At least one atom, each with an atomic number and a finite position, and their cell.
#[derive(Debug, Clone, PartialEq)]
pub struct Structure {
    numbers: Vec<u32>,
    positions: Vec<Vector>,
    cell: Cell,
    /// By [`Condition`].
    conditions: [Option<f64>; 2],
}

impl Structure {
    /// Positions may lie outside the cell. Whether a number is a known element is for a model's card to say.
    pub fn new(numbers: Vec<u32>, positions: Vec<Vector>, cell: Cell) -> Result<Self, StructureError> {
        if numbers.len() != positions.len() {
            return Err(StructureError::LengthMismatch { numbers: numbers.len(), positions: positions.len() });
        }
        if numbers.is_empty() {
            return Err(StructureError::Empty);
        }
        if let Some(atom) = positions.iter().position(|position| !in_range(position)) {
            return Err(StructureError::Position { atom, number: numbers[atom], position: positions[atom] });
        }
        Ok(Self { numbers, positions, cell, conditions: [None; 2] })
    }

    /// The same atoms with a charge or a spin, or without.
    pub fn with_condition(mut self, condition: Condition, value: Option<f64>) -> Result<Self, StructureError> {
        if value.is_some_and(|value| !value.is_finite()) {
            return Err(StructureError::Condition(condition));
        }
        self.conditions[condition as usize] = value;
        Ok(self)
    }

    /// The same atoms at other positions.
    pub fn moved_to(&self, positions: Vec<Vector>) -> Result<Self, StructureError> {
        Ok(Self { conditions: self.conditions, ..Self::new(self.numbers.clone(), positions, self.cell)? })
    }

    /// The charge or the spin, if it was given.
    pub fn given(&self, condition: Condition) -> Option<f64> {
        self.conditions[condition as usize]
    }

    /// The charge or the spin. Unless told otherwise, a structure is a neutral singlet.
    pub fn condition(&self, condition: Condition) -> f64 {
        self.given(condition).unwrap_or([0.0, 1.0][condition as usize])
    }

    /// The number of atoms.
    pub fn atoms(&self) -> usize {
        self.numbers.len()
    }

    /// Atomic numbers.
    pub fn numbers(&self) -> &[u32] {
        &self.numbers
    }

    /// Positions, as given.
    pub fn positions(&self) -> &[Vector] {
        &self.positions
    }

    /// The cell, as given.
    pub fn cell(&self) -> &Cell {
        &self.cell
    }
}
