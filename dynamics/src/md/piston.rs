//! The barostat of Martyna, Tobias and Klein, J. Chem. Phys. 101, 4177 (1994), with Langevin friction and noise on the
//! piston, as in Quigley and Probert, J. Chem. Phys. 120, 11432 (2004).
//!
//! The deformation is the exponential of a symmetric strain, whose free components are the piston's coordinates. So the
//! cell never rotates, and a component that is not free stays zero: successive small shears would let both drift.
//! The stationary weight is exp(−(E + pV)/kT) dV, with the shape uniform in that strain.

use std::array::from_fn;

use mlipd_atoms::Structure;
use mlipd_atoms::vector::{Vector, scale};

use super::random::Random;
use super::{Bath, LONGEST_STRAIN};
use crate::matrix::Matrix;
use crate::strain::Reference;
use crate::units::BOLTZMANN;
use crate::{Barostat, Failure, Schedule, SetupError};

/// The inertia is set for at least this temperature: a piston as light as a cold bath suggests outruns the time step.
const COLDEST: f64 = 300.0;

#[derive(Debug, Clone)]
pub struct Piston {
    pub reference: Reference,
    time_fs: f64,
    /// Of the atoms.
    freedoms: f64,
    pub modes: Vec<Mode>,
}

/// One way in which the cell may be strained.
#[derive(Debug, Clone)]
pub struct Mode {
    shape: Matrix,
    /// In eV fs².
    inertia: f64,
    pub strain: f64,
    /// Per fs.
    pub rate: f64,
}

impl Piston {
    pub fn new(
        structure: &Structure,
        fixed: &[[bool; 3]],
        barostat: Barostat,
        schedule: Schedule,
    ) -> Result<Self, SetupError> {
        let reference = Reference::new(*structure.cell(), barostat.pressure_gpa, barostat.mask)?;
        if let Some(atom) = fixed.iter().position(|fixed| fixed.contains(&true)) {
            return Err(SetupError::FixedUnderNpt { atom });
        }
        let shapes = match barostat.mask {
            Some(mask) => {
                (0..6).filter(|&k| mask[k]).map(|k| Matrix::symmetric(from_fn(|j| (j == k).into()))).collect()
            }
            None if structure.cell().periodic() == [true; 3] => vec![Matrix::IDENTITY],
            None => return Err(SetupError::NotPeriodic),
        };
        let (freedoms, time_fs) = (3.0 * structure.atoms() as f64, barostat.time_fs);
        let inertia = (freedoms + 3.0) / 3.0 * BOLTZMANN * schedule.hottest().max(COLDEST) * time_fs * time_fs;
        let mode = |shape: Matrix| Mode { shape, inertia: inertia * shape.contract(shape), strain: 0.0, rate: 0.0 };
        Ok(Self { reference, time_fs, freedoms, modes: shapes.into_iter().map(mode).collect() })
    }

    fn strain(&self) -> Matrix {
        self.modes.iter().fold(Matrix::ZERO, |sum, mode| sum + mode.shape * mode.strain)
    }

    pub fn deformation(&self) -> Matrix {
        self.strain().exp()
    }

    pub fn thermalise(&mut self, temperature: f64, time: f64, random: &mut Random) {
        let bath = Bath::new(temperature, time / self.time_fs);
        for (mode, normal) in self.modes.iter_mut().zip(random.normals()) {
            mode.rate = bath.kept * mode.rate + bath.noise / mode.inertia.sqrt() * normal;
        }
    }

    /// The push of the stress, against the pressure outside.
    pub fn push_by_stress(&mut self, stress: [f64; 6], time: f64) {
        let deformation = self.deformation();
        self.push(self.reference.virial(deformation, stress), deformation, time);
    }

    /// The push of the atoms' motion. Its second term makes the measure dV, and not d ln V.
    pub fn push_by_motion(&mut self, inertias: &[f64], velocities: &[Vector], time: f64) {
        let terms = inertias.iter().zip(velocities).map(|(&inertia, &v)| Matrix::outer(scale(v, inertia), v));
        let virial = terms.fold(Matrix::ZERO, |sum, term| sum + term);
        self.push(virial + Matrix::IDENTITY * (virial.trace() / self.freedoms), self.deformation(), time);
    }

    fn push(&mut self, virial: Matrix, deformation: Matrix, time: f64) {
        let force = self.strain().pull_back(virial * deformation.inverse().transpose());
        for mode in &mut self.modes {
            mode.rate += time * force.contract(mode.shape) / mode.inertia;
        }
    }

    /// Strains the cell, carrying the positions along and the velocities against it.
    pub fn drift(&mut self, positions: &mut [Vector], velocities: &mut [Vector], time: f64) -> Result<(), Failure> {
        let before = self.strain();
        for mode in &mut self.modes {
            let strain = (time * mode.rate).abs();
            if strain.is_nan() || strain > LONGEST_STRAIN {
                return Err(Failure::CellTooFast { strain });
            }
            mode.strain += time * mode.rate;
        }
        let after = self.strain();
        let along = after.exp() * before.exp().inverse();
        let against = along.inverse().transpose() * libm::exp((before - after).trace() / self.freedoms);
        positions.iter_mut().for_each(|position| *position = along.apply(*position));
        velocities.iter_mut().for_each(|velocity| *velocity = against.apply(*velocity));
        Ok(())
    }
}
