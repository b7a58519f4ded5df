//! What every term is given, and what it gives.

use std::fmt::Debug;

use mlipd_atoms::vector::Vector;
use mlipd_atoms::{NeighbourError, Outputs, Prediction, Structure, System};
use mlipd_fused::cpu::InstructionSet;

use crate::search::Search;

/// Why a term gives no result.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum TermError {
    /// The settings or the structure are not ones that it takes.
    #[error("{0}")]
    Invalid(String),
    /// It would take too long, or too much memory.
    #[error("{0}")]
    TooLarge(String),
    /// As for a model.
    #[error(transparent)]
    Neighbours(#[from] NeighbourError),
}

/// Charges around a structure, each finite and with a position within the range of an atom's.
#[derive(Debug, Clone, Default, PartialEq)]
#[allow(missing_docs)]
pub struct PointCharges {
    pub positions: Vec<Vector>,
    pub charges: Vec<f64>,
}

/// A structure, with what terms read beside it.
#[derive(Clone, Copy)]
pub(crate) struct Input<'a> {
    pub structure: &'a Structure,
    /// One for each atom, or none.
    pub charges: &'a [f64],
    pub point_charges: &'a PointCharges,
    /// A term passes over those that it does not have.
    pub outputs: Outputs,
    /// Whether its forces are to be differenced over steps of 1e-5 Å or less, so that no cutoff may make them jump.
    pub differenced: bool,
}

/// What a term takes for one structure.
#[derive(Debug, Clone, Copy, Default)]
pub struct Needs {
    /// The longest cutoff that it asks the search for, which is finite.
    pub reach: f64,
    /// About its time on one core.
    pub nanoseconds: f64,
    /// A bound on its memory.
    pub bytes: f64,
    /// And on what each thread has besides.
    pub thread_bytes: f64,
}

/// What a structure's terms share while they run.
pub(crate) struct Context<'a> {
    pub search: &'a Search,
    /// With the model's neighbour list, whose cutoff is `cutoff`.
    pub system: &'a System,
    pub cutoff: f64,
    /// ANI-2x's descriptor of each atom, one after another, if the model has computed those.
    pub descriptors: Option<&'a [f64]>,
    pub isa: InstructionSet,
    /// Of rayon's current pool. With 1, a term stays on the calling thread.
    pub threads: usize,
}

/// One named share of the energy.
#[derive(Debug, Clone, PartialEq)]
pub struct Part {
    /// As responses give it.
    pub name: &'static str,
    /// It has per-atom energies, and stress if the cell has a volume. Arrays of one name are added up over the parts.
    pub prediction: Prediction,
}

/// A contribution to the energy. It computes in float64, and its bits do not depend on the threads.
pub(crate) trait Term: Debug + Send + Sync {
    /// Refuses what it does not take, in a time no worse than linear in the atoms.
    ///
    /// `neighbours` gives about how many images an atom has within a cutoff, which may be infinite. The reach does not depend on it.
    fn needs(&self, input: &Input, neighbours: &dyn Fn(f64) -> f64) -> Result<Needs, TermError>;

    /// The input has passed `needs`, and has no two atoms at one point.
    fn evaluate(&self, input: &Input, context: &Context) -> Result<Vec<Part>, TermError>;
}
