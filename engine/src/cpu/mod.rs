//! The CPU executor.
//!
//! A batch is cut into tiles of a few atoms, and a program into phases that each have at most one layer's
//! convolutions. A thread takes a tile through all steps of a phase, so what a phase alone needs stays in
//! its cache. Threads meet only between phases, mostly so that atoms can read their neighbours' features. Where
//! tiles can hold whole structures, a thread takes one through all phases and meets no other.

mod arrays;
mod builder;
mod convolutions;
mod plan;
mod schedule;
mod slots;
mod step;
mod workspace;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use mlipd_atoms::{DeviceError, Potential, Precision, Prediction, System};
pub use mlipd_fused::cpu::InstructionSet;
use mlipd_fused::cpu::Real;
use mlipd_models::Program;

use self::plan::Plan;
use self::workspace::Workspace;
pub use crate::fold::Goal;
use crate::lock;
use crate::radial::Table;
use crate::rows::{Team, tiles};

/// A potential that runs `program` on rayon's current pool.
pub fn potential(program: Arc<Program>, precision: Precision, isa: InstructionSet) -> Box<dyn Potential> {
    potentials(program, precision, isa, Goal::Forces, 1).0.remove(0)
}

/// Several that share their weights and tables, and each have working memory of their own.
///
/// For [`Goal::Embeddings`], a prediction holds nothing but its arrays.
pub fn potentials(
    program: Arc<Program>,
    precision: Precision,
    isa: InstructionSet,
    goal: Goal,
    count: usize,
) -> (Vec<Box<dyn Potential>>, Footprint) {
    // If this function were generic, each crate that calls it would compile the kernels again.
    match precision {
        Precision::Float32 => Executor::<f32>::sharing(Plan::new(program, isa, goal), count),
        Precision::Float64 => Executor::<f64>::sharing(Plan::new(program, isa, goal), count),
    }
}

/// The bytes that an evaluation takes, with its neighbour list and its result.
#[derive(Debug, Clone, Copy)]
pub struct Footprint {
    /// For each atom.
    pub atom: usize,
    /// For each edge.
    pub edge: usize,
}

struct Executor<T> {
    plan: Arc<Mutex<Arc<Plan<T>>>>,
    /// Those not in use, by what they were last used for.
    workspaces: Mutex<BTreeMap<Owner, Workspace<T>>>,
}

/// Who works in a workspace. A thread that comes back to its own finds it in its cache, and only one ever grows
/// to the size of a large structure.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    /// Several threads, or the only one.
    Pool,
    /// One of the pool's threads, or any other.
    Thread(Option<usize>),
}

impl<T: Real> Potential for Executor<T> {
    fn evaluate(&self, batch: &[System], threads: usize) -> Result<Vec<Prediction>, DeviceError> {
        let (plan, work) = (lock(&self.plan).clone(), batch.iter().map(tiles::system_work).sum::<usize>());
        let threads = threads.min(work / tiles::THREAD_WORK).max(1);
        // With few parts, some threads would wait for the others.
        let predictions = match tiles::whole_structures(batch, work, threads, plan.tile) {
            Some(parts) if threads == 1 || parts.len() >= 2 * threads => self.run_apart(&plan, parts, threads),
            _ if threads == 1 => self.run(&plan, batch, 1),
            // Entering the pool once spares every phase a wake-up.
            _ => rayon::scope(|_| self.run(&plan, batch, threads)),
        };
        if Table::too_large(plan.layers.iter().map(|layer| &layer.table)) {
            *lock(&self.plan) = Arc::new(Plan::new(plan.program.clone(), plan.isa, plan.goal));
        }
        Ok(predictions)
    }

    fn release(&self) {
        lock(&self.workspaces).clear();
        mlipd_fused::cpu::return_free_memory();
    }
}

impl<T: Real> Executor<T> {
    fn sharing(plan: Plan<T>, count: usize) -> (Vec<Box<dyn Potential>>, Footprint) {
        let (footprint, plan) = (Workspace::footprint(&plan), Arc::new(Mutex::new(Arc::new(plan))));
        (
            (0..count).map(|_| Box::new(Self { plan: plan.clone(), workspaces: Mutex::default() }) as _).collect(),
            footprint,
        )
    }

    /// A panic takes the workspace with it.
    fn run(&self, plan: &Plan<T>, batch: &[System], threads: usize) -> Vec<Prediction> {
        let alone = threads == 1 && rayon::current_num_threads() > 1;
        let owner = if alone { Owner::Thread(rayon::current_thread_index()) } else { Owner::Pool };
        let mut workspace = lock(&self.workspaces).remove(&owner).unwrap_or_default();
        let predictions = workspace.run(plan, batch, threads);
        lock(&self.workspaces).insert(owner, workspace);
        predictions
    }

    fn run_apart(&self, plan: &Plan<T>, parts: Vec<&[System]>, threads: usize) -> Vec<Prediction> {
        let (mut team, mut predictions) = (Team::default(), vec![Vec::new(); parts.len()]);
        team.resize(threads);
        team.share(parts.into_iter().zip(&mut predictions), |(part, predictions), _| {
            *predictions = self.run(plan, part, 1)
        });
        predictions.into_iter().flatten().collect()
    }
}
