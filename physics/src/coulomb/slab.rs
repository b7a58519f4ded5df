//! A structure with two periodic axes, as a cell with three and enough vacuum, less what its images in the third add.

use std::f64::consts::{PI, TAU};

use mlipd_atoms::Lattice;
use mlipd_atoms::vector::{Vector, cross, dot, norm};
use mlipd_fused::cpu::electrostatics::VOIGT;

use super::cell::round_up;
use super::{Fields, accumulate};
use crate::terms::{Input, TermError};

/// A net charge counts as rounding below this many e, or below this share of the sum of the charges' sizes.
const NEUTRAL: [f64; 2] = [1e-3, 1e-6];

#[derive(Debug, Clone, Copy)]
pub(super) struct Slab {
    pub normal: Vector,
    pub area: f64,
    /// At least the atoms' extent along the normal, from a coarse ladder.
    pub thickness: f64,
    middle: f64,
    /// The distance over which the field of the longest wave in the plane falls by a factor of e.
    decay: f64,
}

impl Slab {
    pub fn new(lattice: &Lattice, input: &Input) -> Result<Self, TermError> {
        let (net, sizes) = input.charges.iter().fold((0.0, 0.0), |(net, sizes), q| (net + q, sizes + q.abs()));
        if f64::abs(net) > NEUTRAL[0].max(NEUTRAL[1] * sizes) {
            return Err(TermError::Invalid(format!(
                "the slab has a net charge of {net:.4} e, so with two periodic axes its energy is infinite; make it \
                 neutral, or make all three axes periodic, which adds a uniform background"
            )));
        }
        let [a, b, normal] = lattice.vectors;
        let heights = input.structure.positions().iter().map(|&position| dot(position, normal));
        let (low, high) = heights.fold((f64::MAX, f64::MIN), |(low, high), z| (low.min(z), high.max(z)));
        Ok(Self {
            normal,
            area: norm(cross(a, b)),
            thickness: round_up((high - low).max(1.0), 4.0),
            middle: (low + high) / 2.0,
            decay: lattice.height(0).max(lattice.height(1)) / TAU,
        })
    }

    /// The height of a cell in which images lie beyond `reach`, and their waves add less than a relative `error`.
    pub fn height(&self, reach: f64, error: f64) -> f64 {
        /// For up to six longest waves, from two sides, with all charges in phase.
        const COHERENCE: f64 = 100.0;
        round_up(self.thickness + reach.max(self.decay * (COHERENCE / error).ln()), 8.0)
    }

    /// Adds (2π / V) (M² − Q Σ q z² − Q² h² / 12), for a dipole M and a net charge Q in a cell of height h.
    ///
    /// The first term is Yeh and Berkowitz's (J. Chem. Phys. 111, 3155, 1999). The others (Ballenegger, Arnold and
    /// Cerdà, J. Chem. Phys. 131, 094107, 2009) keep dE/dq independent of h and of the origin, even where Q is zero.
    pub fn correct(&self, volume: f64, input: &Input, fields: &mut Fields) {
        let heights = input.structure.positions().iter().map(|&position| dot(position, self.normal) - self.middle);
        let mut moments = [0.0; 3];
        heights.clone().zip(input.charges).for_each(|(z, &charge)| accumulate(&mut moments, charge, [1.0, z, z * z]));
        let ([net, dipole, second], height, factor) = (moments, volume / self.area, 2.0 * PI / volume);
        // Each term is the square of a length along the normal, over the volume.
        let rates = VOIGT.map(|[a, b]| 2.0 * self.normal[a] * self.normal[b] - f64::from(a == b));
        for ((field, z), charge) in fields.atoms.iter_mut().zip(heights).zip(input.charges) {
            let potential = factor * (2.0 * dipole * z - second - net * (z * z + height * height / 6.0));
            field.potential += potential;
            accumulate(&mut field.gradient, 2.0 * factor * (dipole - net * z), self.normal);
            accumulate(&mut field.virial, potential, rates);
            accumulate(&mut fields.virial, 0.5 * charge * potential, rates);
        }
    }
}
