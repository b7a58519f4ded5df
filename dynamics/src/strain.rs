//! A cell that may change: in which directions, how far, and the force on it.

use mlipd_atoms::vector::{Vector, cross, determinant, dot, norm};
use mlipd_atoms::{Cell, Condition, Structure, StructureError, VOIGT};

use crate::matrix::Matrix;
use crate::units::GIGAPASCAL;
use crate::{Failure, Mask, SetupError};

/// The factor by which a cell may grow or shrink along any Cartesian axis.
pub const WIDEST_STRETCH: f64 = 20.0;

/// In Å³ an atom. Hydrogen at 400 GPa has over twice this.
const SMALLEST_VOLUME: f64 = 0.5;

/// A direction counts as periodic when it leaves the span of the periodic axes by less than this angle.
const ALIGNED: f64 = 1e-6;

/// The first cell, from which a deformation F takes each vector r to F r, and the pressure on it.
#[derive(Debug, Clone, Copy)]
pub struct Reference {
    cell: Cell,
    volume: f64,
    /// In eV/Å³.
    pressure: f64,
}

impl Reference {
    pub fn new(cell: Cell, pressure_gpa: f64, mask: Option<Mask>) -> Result<Self, SetupError> {
        let volume = cell.volume().ok_or(SetupError::NoVolume)?;
        let reference = Self { cell, volume, pressure: pressure_gpa * GIGAPASCAL };
        if let Some(mask) = mask {
            if !mask.contains(&true) {
                return Err(SetupError::EmptyMask);
            }
            let outside = (Matrix::IDENTITY - reference.periodic_span()).0.map(|row| norm(row) > ALIGNED);
            if let Some(k) = (0..6).find(|&k| mask[k] && (VOIGT[k].iter().any(|&axis| outside[axis]))) {
                return Err(SetupError::MaskNotPeriodic { component: ["xx", "yy", "zz", "yz", "xz", "xy"][k] });
            }
        }
        Ok(reference)
    }

    /// The projection onto what the periodic axes span.
    pub fn periodic_span(&self) -> Matrix {
        let along = |vector| Matrix(Matrix::outer(vector, vector).0.map(|row| row.map(|x| x / dot(vector, vector))));
        let axes: Vec<_> = (0..3).filter(|&axis| self.cell.periodic()[axis]).map(|a| self.cell.vectors()[a]).collect();
        match axes[..] {
            [a] => along(a),
            [a, b] => Matrix::IDENTITY - along(cross(a, b)),
            _ => Matrix::IDENTITY,
        }
    }

    /// −d(E + pV)/dε of the deformed cell.
    pub fn virial(&self, deformation: Matrix, stress: [f64; 6]) -> Matrix {
        (Matrix::symmetric(stress) + Matrix::IDENTITY * self.pressure) * (-self.volume * determinant(&deformation.0))
    }

    /// The deformed cell, unless it has collapsed or run away.
    pub fn deformed(&self, deformation: Matrix, atoms: usize) -> Result<Cell, Failure> {
        let bounded = |matrix: Matrix| matrix.transpose().0.iter().all(|&axis| norm(axis) <= WIDEST_STRETCH);
        if !bounded(deformation) {
            return Err(Failure::CellRanAway);
        }
        let ratio = determinant(&deformation.0);
        let volume_per_atom = ratio * self.volume / atoms as f64;
        // The volume of a slab or a wire depends on a vector that means nothing.
        let crushed = self.cell.periodic() == [true; 3] && ratio < 1.0 && volume_per_atom < SMALLEST_VOLUME;
        if crushed || ratio <= 0.0 || !bounded(deformation.inverse()) {
            return Err(Failure::CellCollapsed { volume_per_atom });
        }
        Ok(Cell::new(self.cell.vectors().map(|vector| deformation.apply(vector)), self.cell.periodic())?)
    }
}

/// The same atoms, charge and spin, at other positions in another cell.
pub fn rebuilt(structure: &Structure, positions: Vec<Vector>, cell: Cell) -> Result<Structure, StructureError> {
    let moved = Structure::new(structure.numbers().to_vec(), positions, cell)?;
    Condition::ALL.into_iter().try_fold(moved, |moved, which| moved.with_condition(which, structure.given(which)))
}
