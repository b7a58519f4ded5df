//! Atoms and their cell, valid by construction.

use crate::element;
use crate::vector::{Vector, cross, determinant, norm};

/// Beyond this many Å a float64 coordinate no longer resolves a bond length to 1e-7 Å.
const MAX_COORDINATE: f64 = 1e9;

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
}

fn axis_name(axis: usize) -> String {
    format!("axis {axis} ({})", ["a", "b", "c"][axis])
}

fn in_range(vector: &Vector) -> bool {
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

/// At least one atom, each with an atomic number and a finite position, and their cell.
#[derive(Debug, Clone, PartialEq)]
pub struct Structure {
    numbers: Vec<u32>,
    positions: Vec<Vector>,
    cell: Cell,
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
        Ok(Self { numbers, positions, cell })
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
