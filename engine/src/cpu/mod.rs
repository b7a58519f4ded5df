//! The CPU executor.
//!
//! A batch is cut into tiles of a few atoms, and a program into phases that each begin with a layer's
//! convolutions. A thread takes a tile through all steps of a phase, so what a phase alone needs stays in
//! its cache. Threads meet only between phases, where atoms read their neighbours' features. Where
//! tiles can hold whole structures, a thread takes one through all phases and meets no other.

mod arrays;
mod builder;
mod convolutions;
mod plan;
mod reduce;
mod rows;
mod slots;
mod step;
mod team;
mod tiles;
mod workspace;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mlipd_atoms::{Potential, Precision, Prediction, System};
pub use mlipd_kernels::cpu::InstructionSet;
use mlipd_kernels::cpu::Real;
use mlipd_models::Program;

use self::plan::Plan;
use self::team::Team;
use self::workspace::Workspace;

/// Radial tables beyond this many bytes are dropped after a batch, and built again as they are needed.
const TABLE_BYTES: usize = 1 << 30;

/// A potential that runs `program` on rayon's current pool.
pub fn potential(program: Arc<Program>, precision: Precision, isa: InstructionSet) -> Box<dyn Potential> {
    match precision {
        Precision::Float32 => Box::new(Executor::<f32>::new(program, isa, 3e-8)),
        Precision::Float64 => Box::new(Executor::<f64>::new(program, isa, 1e-10)),
    }
}

struct Executor<T> {
    plan: Mutex<Arc<Plan<T>>>,
    /// That of the radial tables.
    tolerance: f64,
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

/// No lock is held across work that could be left half done.
fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<T: Real> Potential for Executor<T> {
    fn evaluate(&self, batch: &[System], threads: usize) -> Vec<Prediction> {
        let (plan, work) = (lock(&self.plan).clone(), batch.iter().map(tiles::system_work).sum::<usize>());
        let threads = threads.min(work / tiles::THREAD_WORK).max(1);
        // With few parts, some threads would wait for the others.
        let predictions = match tiles::whole_structures(batch, work, threads) {
            Some(parts) if threads == 1 || parts.len() >= 2 * threads => self.run_apart(&plan, parts, threads),
            _ if threads == 1 => self.run(&plan, batch, 1),
            // Entering the pool once spares every phase a wake-up.
            _ => rayon::scope(|_| self.run(&plan, batch, threads)),
        };
        if plan.layers.iter().map(|layer| layer.table.bytes()).sum::<usize>() > TABLE_BYTES {
            *lock(&self.plan) = Arc::new(Plan::new(plan.program.clone(), plan.isa, self.tolerance));
        }
        predictions
    }

    fn release(&self) {
        lock(&self.workspaces).clear();
        mlipd_kernels::cpu::return_free_memory();
    }
}

impl<T: Real> Executor<T> {
    fn new(program: Arc<Program>, isa: InstructionSet, tolerance: f64) -> Self {
        Self { plan: Mutex::new(Arc::new(Plan::new(program, isa, tolerance))), tolerance, workspaces: Mutex::default() }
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
