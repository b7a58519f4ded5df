//! Point charges acting on atoms that are each a core, a Slater shell and a dipole, in float64 and Gaussian units.
//!
//! With **d** from a charge Q to an atom whose shell has the width s, and w = d / 2s:
//!
//! - the potential at the core is Q / d, and that over the shell is Q (1 − (1 + w) e⁻²ʷ) / d;
//! - the bare field is Q **d** / d³, and the damped one is that times 1 − (1 + w + w²/2) e⁻ʷ.
//!
//! These are as in EMLE: Zinovjev, J. Chem. Theory Comput. 19, 1888 (2023).

mod block;
mod kernel;
mod reference;

use self::kernel::{Backward, Forward};
use super::InstructionSet;

/// An atom. Its energy is each of the four quantities above times a factor that it has.
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Site {
    pub position: [f64; 3],
    pub width: f64,
    pub core: f64,
    pub valence: f64,
    pub by_bare: [f64; 3],
    pub by_damped: [f64; 3],
}

/// For a site: the potential at its core and over its shell, the bare field, the damped field, and the sum of 1 / d².
pub type Fields = [f64; 9];

/// The gradient by a site's position and by its width: first of its energy in the potentials, then in the fields.
pub type Gradients = [f64; 8];

/// Some atoms among some charges.
#[derive(Debug, Clone, Copy)]
pub struct Pairs<'a> {
    /// The atoms.
    pub sites: &'a [Site],
    /// Without them, the valence charges are points too, and the fields are left at zero.
    pub shells: bool,
    /// Of the charges.
    pub positions: &'a [[f64; 3]],
    /// One for each position.
    pub charges: &'a [f64],
}

impl Pairs<'_> {
    /// Adds to each site's fields. It reads only their positions and widths.
    pub fn fields(self, isa: InstructionSet, sums: &mut [Fields]) {
        assert!(sums.len() == self.sites.len() && self.charges.len() == self.positions.len());
        match self.shells {
            true => isa.run(Forward::<true> { pairs: self, sums }),
            false => isa.run(Forward::<false> { pairs: self, sums }),
        }
    }

    /// Adds to each site's gradients, and to the force on each charge.
    pub fn gradients(self, isa: InstructionSet, sums: &mut [Gradients], forces: &mut [[f64; 3]]) {
        assert!(sums.len() == self.sites.len() && [self.charges.len(), forces.len()] == [self.positions.len(); 2]);
        match self.shells {
            true => isa.run(Backward::<true> { pairs: self, sums, forces }),
            false => isa.run(Backward::<false> { pairs: self, sums, forces }),
        }
    }
}
