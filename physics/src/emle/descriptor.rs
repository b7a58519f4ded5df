//! The descriptor that EMLE reads, which is ANI-2x's, and the neighbours that make it.

use mlipd_atoms::vector::{Vector, dot, subtract};
use mlipd_atoms::{Structure, element};
use mlipd_fused::cpu::descriptor::{Constants, Descriptor, Environment, Shell};
use mlipd_models::ani::{Ani, Gaussians};
use mlipd_models::emle::SPECIES;

use crate::ani::MAX_ANGULAR_NEIGHBOURS;
use crate::terms::{Context, TermError};

/// In Å.
pub(super) const CUTOFF: f64 = 5.1;
pub(super) const ANGULAR_CUTOFF: f64 = 3.5;

/// Devereux et al., J. Chem. Theory Comput. 16, 4192 (2020), to the decimals of its files.
pub(super) fn constants() -> Constants {
    // A quotient of whole numbers is rounded as a decimal that is read.
    let shifts = |count: u32, step: u32| (0..count).map(|index| f64::from(80_000 + index * step) / 1e5).collect();
    #[expect(clippy::approx_constant, reason = "the models are trained with these decimals")]
    let angles = vec![0.39269908, 1.1780972, 1.9634954, 2.7488936];
    Constants {
        species: SPECIES.len(),
        radial: Shell { cutoff: CUTOFF, etas: vec![19.7], shifts: shifts(16, 26_875) },
        angular: Shell { cutoff: ANGULAR_CUTOFF, etas: vec![12.5], shifts: shifts(8, 33_750) },
        zetas: vec![14.1],
        angles,
    }
}

/// Whether a model's descriptors are those that EMLE reads.
pub fn reads_descriptors_of(ani: &Ani) -> bool {
    let Constants { radial, angular, zetas, angles, .. } = constants();
    let [radial, angular] = [radial, angular].map(|Shell { cutoff, etas, shifts }| Gaussians { cutoff, etas, shifts });
    ani.elements == SPECIES
        && (&ani.radial, &ani.angular, &ani.zetas, &ani.angles) == (&radial, &angular, &zetas, &angles)
}

/// An atom as messages name it.
pub(super) fn named(structure: &Structure, atom: usize) -> String {
    format!("atom {atom} ({})", element::name(structure.numbers()[atom]))
}

/// An atom with its neighbours.
pub(super) struct Centre {
    pub atom: usize,
    /// Ascending, so that no result depends on the model whose list they come from.
    pub neighbours: Vec<usize>,
}

impl Centre {
    /// The structure is not periodic.
    pub fn new(context: &Context, atom: usize) -> Result<Self, TermError> {
        let structure = &context.system.structure;
        let within = |cutoff: f64| {
            move |&other: &usize| {
                let vector = vector(structure, atom, other);
                other != atom && dot(vector, vector).sqrt() < cutoff
            }
        };
        let mut neighbours: Vec<_> = if context.cutoff >= CUTOFF {
            context.system.neighbours.of(atom).iter().map(|to| to.atom as usize).filter(within(CUTOFF)).collect()
        } else {
            // The charges need all pairs anyway.
            (0..structure.atoms()).filter(within(CUTOFF)).collect()
        };
        neighbours.sort_unstable();
        if neighbours.is_empty() {
            return Err(TermError::Invalid(format!(
                "{} has no other atom within {CUTOFF} Å, and EMLE is not defined for such an atom; make it a point \
                 charge, or add its neighbours to the structure",
                named(structure, atom)
            )));
        }
        let close = neighbours.iter().copied().filter(within(ANGULAR_CUTOFF)).count();
        if close > MAX_ANGULAR_NEIGHBOURS {
            return Err(TermError::TooLarge(format!(
                "{} has {close} neighbours within {ANGULAR_CUTOFF} Å, more than EMLE's limit of \
                 {MAX_ANGULAR_NEIGHBOURS}; check that positions are in Å",
                named(structure, atom)
            )));
        }
        Ok(Self { atom, neighbours })
    }

    pub fn environment(&self, descriptor: &Descriptor, structure: &Structure) -> Environment {
        let species = |other: usize| SPECIES.iter().position(|&number| number == structure.numbers()[other]);
        let neighbours = self.neighbours.iter().map(|&other| {
            (species(other).expect("the model covers the elements"), vector(structure, self.atom, other))
        });
        let mut environment = Environment::default();
        environment.arrange(descriptor, neighbours);
        environment
    }
}

fn vector(structure: &Structure, from: usize, to: usize) -> Vector {
    subtract(structure.positions()[to], structure.positions()[from])
}
