//! A free cell as three more rows of coordinates, as in ASE's `FrechetCellFilter`: the logarithm of the deformation,
//! times the number of atoms. The atoms' rows are their positions before the deformation.

use std::array::from_fn;

use mlipd_atoms::Structure;
use mlipd_atoms::vector::Vector;

use crate::matrix::Matrix;
use crate::strain::{Reference, rebuilt};
use crate::{Failure, FreeCell, SetupError};

#[derive(Debug)]
pub struct Filter {
    pub reference: Reference,
    freedom: Freedom,
    pub deformation: Matrix,
}

#[derive(Debug)]
enum Freedom {
    /// One where a component is free, and zero elsewhere.
    Components(Matrix),
    /// The projection onto a line, a plane or all space, however that lies.
    Span(Matrix),
}

impl Freedom {
    fn restrict(&self, matrix: Matrix) -> Matrix {
        match *self {
            Self::Components(mask) => Matrix(from_fn(|i| from_fn(|j| mask.0[i][j] * matrix.0[i][j]))),
            Self::Span(projection) => projection * matrix * projection,
        }
    }
}

impl Filter {
    pub fn new(structure: &Structure, fixed: &[[bool; 3]], free: FreeCell) -> Result<Self, SetupError> {
        let reference = Reference::new(*structure.cell(), free.pressure_gpa, free.mask)?;
        if let Some(atom) = fixed.iter().position(|fixed| fixed.contains(&true) && fixed.contains(&false)) {
            return Err(SetupError::PartlyFixed { atom });
        }
        let freedom = match free.mask {
            Some(mask) => Freedom::Components(Matrix::symmetric(mask.map(f64::from))),
            None => Freedom::Span(reference.periodic_span()),
        };
        Ok(Self { reference, freedom, deformation: Matrix::IDENTITY })
    }

    /// The coordinates, and the forces on them.
    pub fn rows(
        &self,
        positions: &[Vector],
        forces: &[Vector],
        stress: [f64; 6],
    ) -> Result<(Vec<Vector>, Vec<Vector>), Failure> {
        let atoms = positions.len() as f64;
        let (inverse, transpose) = (self.deformation.inverse(), self.deformation.transpose());
        let logarithm = self.deformation.log().ok_or(Failure::CellRanAway)?;
        let virial = self.freedom.restrict(self.reference.virial(self.deformation, stress));
        let on_cell = logarithm.pull_back(virial * inverse.transpose()) * (1.0 / atoms);
        Ok((
            positions.iter().map(|&position| inverse.apply(position)).chain((logarithm * atoms).0).collect(),
            forces.iter().map(|&force| transpose.apply(force)).chain(on_cell.0).collect(),
        ))
    }

    /// The structure that has these coordinates.
    pub fn place(&mut self, structure: &Structure, rows: &[Vector]) -> Result<Structure, Failure> {
        let (atoms, cell) = rows.split_at(structure.atoms());
        let logarithm = Matrix(from_fn(|row| cell[row])) * (1.0 / atoms.len() as f64);
        let deformation = Matrix::IDENTITY + self.freedom.restrict(logarithm.exp() - Matrix::IDENTITY);
        let cell = self.reference.deformed(deformation, atoms.len())?;
        let placed = rebuilt(structure, atoms.iter().map(|&row| deformation.apply(row)).collect(), cell)?;
        self.deformation = deformation;
        Ok(placed)
    }
}
