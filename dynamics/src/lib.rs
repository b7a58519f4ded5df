//! Optimisers and integrators. A [`Simulation`] says which structure to evaluate, takes its forces, and moves on; it
//! does not know where they come from.
//!
//! Units are Å, eV, amu, fs and K. Every sum has a fixed order, and every function but the square root comes from
//! `libm`, so the same forces give the same trajectory bit for bit.

mod checkpoint;
mod error;
mod masses;
mod matrix;
mod md;
mod relaxation;
mod simulation;
mod start;
mod strain;
mod task;
mod units;

pub use error::{Failure, SetupError};
pub use masses::standard as standard_mass;
pub use md::Motion;
pub use md::random::Random;
pub use simulation::{Ending, Report, Simulation};
pub use start::Start;
pub use task::{Barostat, Dynamics, Ensemble, FreeCell, Mask, Optimizer, Relaxation, Schedule, Task, Thermostat};
pub use units::FEMTOSECOND;
