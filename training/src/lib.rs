//! Training a [`Program`](mlipd_models::Program) on labelled structures, and measuring any model against them.
//!
//! Nothing here touches a file. A [`Run`] takes one batch at each call, and gives its checkpoint, its model and its
//! report as bytes. Energies are in eV and lengths in Å from the moment that a frame has been read.

mod batches;
mod checkpoint;
mod comparison;
pub mod data;
mod loss;
mod optimizer;
mod predict;
mod prepare;
pub mod references;
pub mod report;
mod run;
mod schedule;
pub mod settings;
mod trainable;

pub use comparison::{Comparison, Metrics};
pub use loss::Objective;
pub use predict::Processor;
pub use prepare::Setup;
pub use run::{Record, Run};

/// Why training cannot start or go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The message names the key.
    #[error("{0}")]
    Settings(String),
    /// The message names the file, and the frame if it is one's fault.
    #[error("{0}")]
    Data(String),
    /// It is damaged, or another run's.
    #[error("{0}")]
    Checkpoint(String),
    /// A loss or a gradient is no longer finite.
    #[error(
        "the training has diverged in epoch {0}; look for wrong labels, or --restart with a lower optimizer.learning_rate"
    )]
    Diverged(usize),
    /// One of them has given no gradient.
    #[error("a device cannot go on: {0}")]
    Device(#[from] mlipd_atoms::DeviceError),
}

type Result<T, E = Error> = std::result::Result<T, E>;

/// Whoever is told what has been found and chosen.
pub trait Console {
    /// A fact.
    fn say(&mut self, text: &str);
    /// What may be wrong.
    fn warn(&mut self, text: &str);
    /// One of some answers, if there is anyone to ask.
    fn choose(&mut self, question: &str, answers: &[&str]) -> Option<usize>;
}

/// The streams of a seed's random numbers. Each epoch has one from `Epochs` on.
#[derive(Clone, Copy)]
enum Stream {
    Split,
    Weights,
    Epochs,
}

impl Stream {
    fn random(self, seed: u64, offset: usize) -> mlipd_dynamics::Random {
        mlipd_dynamics::Random::new(seed, self as u64 + offset as u64, 0)
    }

    /// The numbers below `count`, by the shuffle of Fisher and Yates.
    fn shuffled(self, seed: u64, offset: usize, count: usize) -> Vec<usize> {
        let (mut random, mut order) = (self.random(seed, offset), Vec::from_iter(0..count));
        (1..count).rev().for_each(|last| order.swap(last, (random.uniform() * (last + 1) as f64) as usize));
        order
    }
}
