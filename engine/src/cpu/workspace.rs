//! Taking a batch through the phases, in memory that is kept from batch to batch because fresh pages are dear.

use std::ops::Range;
use std::sync::Mutex;

use mlipd_atoms::{Prediction, System};
use mlipd_kernels::cpu::{Buffer, EdgeScratch, Edges, Pass, Real};
use rayon::prelude::*;

use super::arrays::{self, Arrays};
use super::plan::{Phase, Plan};
use super::rows::{Outputs, Rows, take};
use super::step::Context;
use super::team::Team;
use super::{lock, reduce, tiles};

#[derive(Default)]
pub(super) struct Workspace<T> {
    team: Team,
    rows: Rows<T>,
    outputs: Outputs<T>,
    /// The batch-wide slots.
    wide: Buffer<T>,
    /// For each thread, the slots that belong to one tile and the rest.
    scratch: Vec<Mutex<(Buffer<T>, Scratch<T>)>>,
}

#[derive(Default)]
struct Scratch<T> {
    offsets: Vec<usize>,
    edges: EdgeScratch<T>,
    untabulated: Buffer<T>,
}

/// Some rows, with their part of the outputs.
struct Tile<'a, T> {
    rows: Range<usize>,
    energies: &'a mut [f64],
    gradients: &'a mut [[T; 3]],
}

impl<T: Real> Workspace<T> {
    /// With one thread, it does not call rayon.
    pub fn run(&mut self, plan: &Plan<T>, batch: &[System], threads: usize) -> Vec<Prediction> {
        self.team.resize(threads);
        self.scratch.resize_with(threads.max(self.scratch.len()), Mutex::default);
        self.rows.arrange(plan, batch, &self.team);
        self.outputs.reset(&self.rows);
        self.wide.reuse(self.rows.members.len() * plan.slots.widths[..plan.slots.wide].iter().sum::<usize>());
        plan.phases.iter().for_each(|phase| self.run_phase(plan, phase));
        let predict = |system| reduce::prediction(plan, &self.rows, &self.outputs, system);
        match threads {
            1 => batch.iter().enumerate().map(predict).collect(),
            _ => batch.par_iter().enumerate().map(predict).collect(),
        }
    }

    fn run_phase(&mut self, plan: &Plan<T>, phase: &Phase<T>) {
        let Self { team, rows, outputs, wide, scratch } = self;
        let tiles = tiles::cut(&rows.offsets, team.speeds());
        let (shared, own) = arrays::split(wide, &plan.slots, &phase.steps, &tiles);
        let (mut energies, mut gradients) = (&mut outputs.energies[..], &mut outputs.gradients[..]);
        let items = tiles.into_iter().zip(own).map(|(tile, own)| {
            let (atoms, edges) = (tile.len(), rows.edges(&tile).len());
            let tile =
                Tile { rows: tile, energies: take(&mut energies, atoms), gradients: take(&mut gradients, edges) };
            (tiles::work(atoms, edges), (tile, own))
        });
        team.race(items, |(tile, own), thread| {
            let (local, scratch) = &mut *lock(&scratch[thread]);
            let arrays = Arrays::new(&plan.slots, tile.rows.clone(), (&shared, own), local);
            tile.run((plan, phase), rows, arrays, scratch);
        });
    }
}

impl<T: Real> Tile<'_, T> {
    fn run(self, (plan, phase): (&Plan<T>, &Phase<T>), all: &Rows<T>, mut arrays: Arrays<T>, scratch: &mut Scratch<T>) {
        let Scratch { offsets, edges, untabulated } = scratch;
        let edges = phase.layer.map(|(layer, pass)| {
            let layer = &plan.layers[layer];
            let knots = (layer.table.knots(&all.places[all.edges(&self.rows)], untabulated), layer.table.width());
            Edges::new((plan.isa, pass), all.part(&self.rows, offsets), &layer.harmonics, knots, edges)
        });
        let (runs, energies) = (&all.runs(&self.rows), self.energies);
        let mut context = Context { program: &plan.program, isa: plan.isa, runs, edges, energies };
        for step in &phase.steps {
            step.run(&mut context, &mut arrays);
        }
        if let (Some(edges), Some((_, Pass::Backward))) = (context.edges, phase.layer) {
            edges.add_gradients(self.gradients);
        }
    }
}
