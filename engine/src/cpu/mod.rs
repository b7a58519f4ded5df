//! The CPU executor.
//!
//! A batch is cut into tiles of a few atoms, and a program into phases that each begin with a layer's
//! convolutions. A thread takes a tile through all steps of a phase, so what a phase alone needs stays in
//! its cache. Threads meet only between phases, where atoms read their neighbours' features. Where
//! tiles can hold whole structures, a thread takes one through all phases and meets no other.

mod arrays;
mod plan;
mod reduce;
mod slots;
mod step;
mod team;
mod tiles;

use std::sync::{Arc, Mutex, PoisonError};

use mlipd_atoms::{Potential, Precision, Prediction, System};
pub use mlipd_kernels::cpu::InstructionSet;
use mlipd_kernels::cpu::{Buffer, EdgeScratch, Edges, Pass, Real};
use mlipd_models::Program;

use self::arrays::Arrays;
use self::plan::{Phase, Plan};
use self::step::Context;
use self::tiles::{Tile, Tiles};

/// Radial tables beyond this many bytes are dropped after a batch, and built again as they are needed.
const TABLE_BYTES: usize = 1 << 30;

/// A potential that runs `program` on rayon's current pool.
pub fn potential(program: Arc<Program>, precision: Precision, isa: InstructionSet) -> Box<dyn Potential> {
    // The tolerance of the radial tables, relative to the functions' size.
    match precision {
        Precision::Float32 => Box::new(Executor::new(Plan::<f32>::new(program, isa, 3e-8))),
        Precision::Float64 => Box::new(Executor::new(Plan::<f64>::new(program, isa, 1e-10))),
    }
}

struct Executor<T> {
    plan: Plan<T>,
    /// For batches that threads work on together.
    shared: Memory<T>,
    /// One for each thread, for parts of a batch that it works on alone.
    own: Vec<Mutex<Memory<T>>>,
}

/// What is kept from batch to batch because fresh pages are dear.
#[derive(Default)]
struct Memory<T> {
    tiles: Tiles<T>,
    /// The batch-wide slots.
    wide: Buffer<T>,
    /// One for each thread.
    scratch: Vec<Mutex<Scratch<T>>>,
}

#[derive(Default)]
struct Scratch<T> {
    /// The slots that belong to one tile.
    local: Buffer<T>,
    edges: EdgeScratch<T>,
    untabulated: Buffer<T>,
}

impl<T: Real> Potential for Executor<T> {
    fn evaluate(&mut self, batch: &[System]) -> Vec<Prediction> {
        let threads = rayon::current_num_threads();
        // With few parts, some threads would wait for the others.
        let mut run = || match tiles::whole_structures(batch, threads).filter(|parts| parts.len() >= 2 * threads) {
            Some(parts) => self.run_apart(parts, threads),
            None => self.shared.run(&self.plan, batch, threads),
        };
        // Entering the pool once spares every phase a wake-up. Little work is quickest where it is.
        let predictions = if tiles::worth_threads(batch) > 1 { rayon::scope(|_| run()) } else { run() };
        if self.plan.layers.iter().map(|layer| layer.table.bytes()).sum::<usize>() > TABLE_BYTES {
            self.plan.layers.iter_mut().for_each(|layer| layer.table.clear());
        }
        predictions
    }

    fn release(&mut self) {
        (self.shared, self.own) = Default::default();
        mlipd_kernels::cpu::return_free_memory();
    }
}

impl<T: Real> Executor<T> {
    fn new(plan: Plan<T>) -> Self {
        Self { plan, shared: Memory::default(), own: Vec::new() }
    }

    fn run_apart(&mut self, parts: Vec<&[System]>, threads: usize) -> Vec<Prediction> {
        self.own.resize_with(threads, Mutex::default);
        let mut predictions = vec![Vec::new(); parts.len()];
        team::share(parts.into_iter().zip(&mut predictions), |(part, predictions), thread| {
            *predictions = self.own[thread].lock().unwrap_or_else(PoisonError::into_inner).run(&self.plan, part, 1);
        });
        predictions.into_iter().flatten().collect()
    }
}

impl<T: Real> Memory<T> {
    /// A batch of one tile stays on the calling thread.
    fn run(&mut self, plan: &Plan<T>, batch: &[System], threads: usize) -> Vec<Prediction> {
        let Self { tiles, wide, scratch } = self;
        tiles.cut(plan, batch, threads);
        tiles.gather_edges(plan, batch);
        wide.reuse(tiles.atoms() * plan.slots.widths[..plan.slots.wide].iter().sum::<usize>());
        scratch.resize_with(threads, Mutex::default);
        for phase in &plan.phases {
            let (shared, own) = arrays::split(wide, &plan.slots, &phase.steps, tiles.all());
            team::share(tiles.all_mut().iter_mut().zip(own), |(tile, own), thread| {
                let Scratch { local, edges, untabulated } =
                    &mut *scratch[thread % threads].lock().unwrap_or_else(PoisonError::into_inner);
                let arrays = Arrays::new(&plan.slots, tile.rows.clone(), (&shared, own), local);
                run_phase(plan, phase, tile, arrays, (edges, untabulated));
            });
        }
        reduce::predictions(plan, tiles, batch)
    }
}

fn run_phase<T: Real>(
    plan: &Plan<T>,
    phase: &Phase<T>,
    tile: &mut Tile<T>,
    mut arrays: Arrays<T>,
    (scratch, untabulated): (&mut EdgeScratch<T>, &mut Buffer<T>),
) {
    let Tile { runs, edges: geometry, gradients, energies, .. } = tile;
    let edges = phase.layer.map(|(layer, pass)| {
        let layer = &plan.layers[layer];
        let knots = (layer.table.knots(&geometry.places, untabulated), layer.table.width());
        Edges::new((plan.isa, pass), geometry.borrow(), &layer.harmonics, knots, scratch)
    });
    let mut context = Context { program: &plan.program, isa: plan.isa, runs, edges, energies };
    for step in &phase.steps {
        step.run(&mut context, &mut arrays);
    }
    if let (Some(edges), Some((_, Pass::Backward))) = (context.edges, phase.layer) {
        edges.add_gradients(gradients);
    }
}
