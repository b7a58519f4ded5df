//! Potentials that run in a Python process, which this crate starts, watches and replaces.
//!
//! The process's own code, in `python/`, is part of the binary, so the model's environment needs only NumPy and ASE.

#![forbid(unsafe_code)]

mod batch;
mod description;
mod frame;
mod group;
mod launch;
mod output;
mod process;
mod settings;
mod supervisor;

use mlipd_atoms::{Card, Potential};

pub use launch::StartError;
pub use settings::{ADAPTERS, Settings};

/// Starts a worker, and waits until it has loaded its model. The worker ends when the potential is dropped.
pub fn start(name: &str, settings: &Settings) -> Result<(Card, Box<dyn Potential>), StartError> {
    let (card, process) = launch::launch(name, settings)?;
    Ok((card.clone(), Box::new(supervisor::Supervisor::new(card, settings.clone(), process))))
}
