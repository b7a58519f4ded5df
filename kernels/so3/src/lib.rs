//! The constants of rotations, in the real basis of e3nn.

mod coupled;
pub mod harmonics;
mod irrep;
pub mod wigner;

pub use coupled::{Coupled, NOISE};
pub use irrep::Irrep;
