//! What a simulation starts from.

use mlipd_atoms::Structure;
use mlipd_atoms::vector::Vector;

use crate::{SetupError, masses};

/// A structure, and what else is known of each atom.
#[derive(Debug, Clone, PartialEq)]
pub struct Start {
    /// That of step 0.
    pub structure: Structure,
    /// In amu. None gives each element its standard mass. A relaxation does not use them.
    pub masses: Option<Vec<f64>>,
    /// In Å/fs. Those of fixed components count as zero. A relaxation does not use them.
    pub velocities: Option<Vec<Vector>>,
    /// The Cartesian components that do not move.
    pub fixed: Option<Vec<[bool; 3]>>,
}

impl Start {
    pub(crate) fn check(&self) -> Result<(), SetupError> {
        let atoms = self.structure.atoms();
        for (name, length) in [
            ("masses", self.masses.as_ref().map(Vec::len)),
            ("velocities", self.velocities.as_ref().map(Vec::len)),
            ("fixed", self.fixed.as_ref().map(Vec::len)),
        ] {
            if let Some(length) = length.filter(|&length| length != atoms) {
                return Err(SetupError::Length { name, length, atoms });
            }
        }
        for (atom, &mass) in self.masses.iter().flatten().enumerate() {
            if !(mass.is_finite() && mass > 0.0) {
                return Err(SetupError::Mass { atom, mass });
            }
        }
        for (atom, &velocity) in self.velocities.iter().flatten().enumerate() {
            if !velocity.iter().all(|x| x.is_finite()) {
                return Err(SetupError::Velocity { atom, velocity });
            }
        }
        Ok(())
    }

    pub(crate) fn masses_or_standard(&self) -> Result<Vec<f64>, SetupError> {
        let standard = |(atom, &number)| masses::standard(number).ok_or(SetupError::UnknownMass { atom, number });
        self.masses.clone().map_or_else(|| self.structure.numbers().iter().enumerate().map(standard).collect(), Ok)
    }

    pub(crate) fn fixed_or_free(&self) -> Vec<[bool; 3]> {
        self.fixed.clone().unwrap_or_else(|| vec![[false; 3]; self.structure.atoms()])
    }
}

/// Zeroes the fixed components.
pub(crate) fn hold(vectors: &mut [Vector], fixed: &[[bool; 3]]) {
    for (value, &fixed) in vectors.as_flattened_mut().iter_mut().zip(fixed.as_flattened()) {
        *value = if fixed { 0.0 } else { *value };
    }
}
