//! ANI as a potential, and as a source of descriptors.
//!
//! An atom's energy depends on its neighbours' positions alone. So a batch is cut into tiles of a few atoms of one
//! element, from any of its structures, and each tile goes from neighbours to the gradients by its edges by itself.

mod embedder;
mod plan;
mod tile;
mod workspace;

use std::sync::{Arc, Mutex};

use mlipd_atoms::{DeviceError, Neighbour, Potential, Precision, Prediction, System};
use mlipd_fused::cpu::{InstructionSet, Real, return_free_memory};
use mlipd_models::ani::Ani;

use self::embedder::Embedder;
pub(crate) use self::plan::MAX_ANGULAR_NEIGHBOURS;
use self::plan::{Describer, Plan};
use self::workspace::Workspace;
use crate::lock;

/// Potentials that share their packed weights, and each have working memory of their own.
///
/// A system that asks for them also gets what an [`embedder`] gives, from the descriptors that its networks read.
///
/// The model must have passed [`Ani::check`].
pub fn potentials(ani: &Ani, precision: Precision, isa: InstructionSet, count: usize) -> Vec<Box<dyn Potential>> {
    // If this function were generic, each crate that calls it would compile the kernels again.
    match precision {
        Precision::Float32 => Executor::<f32>::sharing(ani, isa, count),
        Precision::Float64 => Executor::<f64>::sharing(ani, isa, count),
    }
}

/// A potential that gives the outputs of the model's [embedding](Ani::embedding), and nothing else.
///
/// The model must have passed [`Ani::check`].
pub fn embedder(ani: &Ani, precision: Precision, isa: InstructionSet) -> Box<dyn Potential> {
    match precision {
        Precision::Float32 => Box::new(Embedder::<f32>::new(ani, isa)),
        Precision::Float64 => Box::new(Embedder::<f64>::new(ani, isa)),
    }
}

/// The bytes for each atom and for each edge that one of [`potentials`] takes, with the neighbour list and the result.
///
/// All that grows with the batch is float64, and the same for every model. Each thread has up to 8 tiles besides: for
/// ANI-2x, at most about 13 MB in float32 and 24 MB in float64. A system that asks for embeddings takes
/// [`embedder_footprint`] instead.
pub fn footprint() -> (usize, usize) {
    /// Positions, indices, the search's grid, the rows, and the results with each atom's stress.
    const ATOM: usize = 768;
    // A vector that has grown by doubling may be half empty.
    (ATOM, 2 * size_of::<Neighbour>() + size_of::<[f64; 3]>())
}

/// The same as [`footprint`], for an [`embedder`].
pub fn embedder_footprint(ani: &Ani) -> (usize, usize) {
    let (atom, edge) = footprint();
    // The descriptors, and their copy as invariants, which grows by doubling.
    (atom + 3 * ani.embedding().size() * size_of::<f64>(), edge)
}

struct Executor<T> {
    plan: Arc<Plan<T>>,
    /// Those not in use, for one thread and for several. Apart, only the latter grow to the size of a large structure.
    workspaces: Mutex<[Vec<Workspace<T>>; 2]>,
}

impl<T: Real> Executor<T> {
    fn sharing(ani: &Ani, isa: InstructionSet, count: usize) -> Vec<Box<dyn Potential>> {
        let plan = Arc::new(Plan::new(ani, Describer::new(ani, isa)));
        (0..count).map(|_| Box::new(Self { plan: plan.clone(), workspaces: Mutex::default() }) as _).collect()
    }
}

impl<T: Real> Potential for Executor<T> {
    fn evaluate(&self, batch: &[System], threads: usize) -> Result<Vec<Prediction>, DeviceError> {
        self.plan.describer.check_density(batch)?;
        let kind = usize::from(threads > 1);
        // A panic takes the workspace with it.
        let mut workspace = lock(&self.workspaces)[kind].pop().unwrap_or_default();
        let predictions = workspace.run(&self.plan, batch, threads.max(1));
        lock(&self.workspaces)[kind].push(workspace);
        Ok(predictions)
    }

    fn release(&self) {
        *lock(&self.workspaces) = Default::default();
        return_free_memory();
    }
}
