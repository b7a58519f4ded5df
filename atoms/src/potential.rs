//! What every model offers: predictions for a batch.

use std::collections::BTreeMap;

use crate::vector::Vector;
use crate::{Array, NeighbourList, Output, Outputs, Structure};

/// A model, ready to evaluate.
pub trait Potential: Send + Sync {
    /// One prediction for each system of the batch, in order.
    ///
    /// Every system has passed the checks of the model's [`Card`](crate::Card), and its neighbour list was built at
    /// the card's [reach](crate::Card::reach). A prediction does not depend on what else is in the batch, but for
    /// the last digits of a Python model's.
    ///
    /// It uses up to `threads` of rayon's current pool. With 1 it stays on the calling thread. A panic leaves
    /// it fit for other batches.
    fn evaluate(&self, batch: &[System], threads: usize) -> Result<Vec<Prediction>, DeviceError>;

    /// Frees the working memory that it keeps from batch to batch.
    fn release(&self);
}

/// Why a device gave no predictions.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DeviceError {
    /// A smaller batch may fit.
    #[error("it is out of memory")]
    OutOfMemory,
    /// One structure is at fault, and the others can be served.
    #[error("an atom has {neighbours} neighbours, more than its limit of {limit}")]
    #[allow(missing_docs)]
    TooDense { neighbours: usize, limit: usize },
    /// The model raised this error, for one of the structures at least.
    #[error("{0}")]
    Raised(String),
    /// The model's process ended or hung, for this reason. The next batch gets a new one.
    #[error("{0}")]
    Crashed(String),
    /// The model's process does not start, through no fault of the batch. A later batch tries again.
    #[error("{0}")]
    Down(String),
    /// It will give no more.
    #[error("it has failed: {0}")]
    Lost(String),
}

/// One entry of a batch.
#[derive(Debug, Clone)]
pub struct System {
    /// The atoms.
    pub structure: Structure,
    /// Their neighbours within the model's cutoff.
    pub neighbours: NeighbourList,
    /// An index into [`Card::heads`](crate::Card::heads).
    pub head: usize,
    /// What is wanted in [`Prediction::arrays`]. A potential passes over those that it does not compute itself.
    pub outputs: Outputs,
}

/// What a model predicts for one structure.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Prediction {
    /// The total energy.
    pub energy: f64,
    /// Each atom's energy, if the model has those. They sum to the total.
    pub energies: Vec<f64>,
    /// −dE/dx for each atom.
    pub forces: Vec<Vector>,
    /// Voigt stress, where the cell has a [volume](crate::Cell::volume) and the model has stress.
    pub stress: Option<[f64; 6]>,
    /// The other outputs.
    pub arrays: BTreeMap<Output, Array>,
}

impl Prediction {
    /// Whether it can be that of so many atoms.
    pub fn fits(&self, atoms: usize) -> bool {
        let mut per_atom = self.arrays.iter().filter(|(output, _)| output.is_per_atom());
        self.forces.len() == atoms
            && [0, atoms].contains(&self.energies.len())
            && per_atom.all(|(_, array)| array.shape.first() == Some(&atoms))
    }

    /// Whether every number is finite.
    pub fn is_finite(&self) -> bool {
        let vectors = self.forces.iter().flatten().chain(self.stress.iter().flatten());
        let arrays = self.arrays.values().flat_map(|array| &array.values);
        self.energy.is_finite() && vectors.chain(&self.energies).chain(arrays).all(|x| x.is_finite())
    }
}
