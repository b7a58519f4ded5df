//! Taking a batch through the phases, in memory that is kept from batch to batch because fresh pages are dear.

use std::ops::Range;
use std::sync::Mutex;

use mlipd_atoms::vector::scale;
use mlipd_atoms::{Array, Neighbour, Output, Prediction, System};
use mlipd_fused::cpu::{Buffer, EdgeScratch, Edges, Pass, Real};
use rayon::prelude::*;

use super::Footprint;
use super::arrays::{self, Arrays};
use super::plan::Plan;
use super::schedule::{Phase, Schedule};
use super::slots::Slots;
use super::step::Context;
use crate::fold::Goal;
use crate::radial::Place;
use crate::rows::{Rows, Team, resize, take, tiles};
use crate::{lock, reduce};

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
    reversed: Vec<Place>,
}

/// What the phases add up.
#[derive(Debug, Default)]
struct Outputs<T> {
    /// The plan's columns, for each row.
    results: Vec<f64>,
    /// dE/dv of each edge.
    gradients: Vec<[T; 3]>,
}

impl<T: Real> Outputs<T> {
    fn reset(&mut self, rows: &Rows<T>, columns: usize) {
        resize(&mut self.results, rows.members.len() * columns).fill(0.0);
        resize(&mut self.gradients, rows.places.len()).fill([T::zero(); 3]);
    }

    /// The prediction for the batch's system at an index.
    fn prediction(&self, plan: &Plan<T>, all: &Rows<T>, (index, system): (usize, &System)) -> Prediction {
        let (edges, results) = (all.geometry(), |row: usize| &self.results[row * plan.columns..][..plan.columns]);
        if plan.goal == Goal::Embeddings {
            let (embedding, rows) = (plan.program.embedding(), all.of_atoms[index].iter());
            let (rows, own): (Vec<_>, Vec<_>) =
                rows.map(|&row| results(row as usize).split_at(embedding.size())).unzip();
            let wanted = !system.outputs.intersection(mlipd_atoms::Outputs::EMBEDDINGS).is_empty();
            let mut arrays = if wanted { embedding.outputs(rows.concat(), system.outputs) } else { Default::default() };
            if system.outputs.has(Output::Properties) {
                let (values, _) = reduce::properties(&plan.program, system, |property, atom| own[atom][property]);
                arrays.insert(Output::Properties, Array::new(&[values.len()], values));
            }
            return Prediction { arrays, ..Prediction::default() };
        }
        reduce::prediction(&plan.program, system, |atom, sums| {
            let row = all.of_atoms[index][atom] as usize;
            for edge in edges.offsets[row]..edges.offsets[row + 1] {
                let vector = scale(edges.directions[edge].map(T::as_f64), edges.lengths[edge]);
                let neighbour = all.members[edges.neighbours[edge] as usize].atom;
                sums.add_edge(neighbour, vector, self.gradients[edge].map(T::as_f64));
            }
            std::array::from_fn(|column| results(row)[column])
        })
    }
}

/// Some rows, with their part of the outputs.
struct Tile<'a, T> {
    rows: Range<usize>,
    results: &'a mut [f64],
    gradients: &'a mut [[T; 3]],
}

impl<T: Real> Workspace<T> {
    pub fn footprint(plan: &Plan<T>) -> Footprint {
        /// Positions, indices, the search's grid and the results.
        const ATOM_BESIDES: usize = 512;
        // A vector that has grown by doubling may be half empty.
        let (listed, row) = (2 * size_of::<Neighbour>(), size_of::<(u32, f64, Place)>() + 2 * size_of::<[T; 3]>());
        // As they are computed, in the atoms' order, and their invariants.
        let results = 3 * plan.columns * size_of::<f64>();
        Footprint { atom: ATOM_BESIDES + results + plan.widest() * size_of::<T>(), edge: listed + row }
    }

    /// With one thread, it does not call rayon.
    pub fn run(&mut self, plan: &Plan<T>, batch: &[System], threads: usize) -> Vec<Prediction> {
        self.team.resize(threads);
        self.scratch.resize_with(threads.max(self.scratch.len()), Mutex::default);
        self.rows.arrange((&plan.program, &plan.domain), batch, (&self.team, plan.tile));
        self.outputs.reset(&self.rows, plan.columns);
        let Schedule { phases, slots } = plan.schedule(self.rows.members.len(), threads);
        self.wide.reuse(self.rows.members.len() * slots.wide_width());
        phases.iter().for_each(|phase| self.run_phase(plan, phase, slots));
        let predict = |system| self.outputs.prediction(plan, &self.rows, system);
        match threads {
            1 => batch.iter().enumerate().map(predict).collect(),
            _ => batch.par_iter().enumerate().map(predict).collect(),
        }
    }

    fn run_phase(&mut self, plan: &Plan<T>, phase: &Phase, slots: &Slots) {
        let Self { team, rows, outputs, wide, scratch } = self;
        let tiles = tiles::cut(&rows.offsets, team.speeds(), plan.tile);
        let (shared, own) = arrays::split(wide, slots, &plan.steps[phase.steps.clone()], &tiles);
        let (mut results, mut gradients) = (&mut outputs.results[..], &mut outputs.gradients[..]);
        let items = tiles.into_iter().zip(own).map(|(tile, own)| {
            let (atoms, edges) = (tile.len(), rows.edges(&tile).len());
            let tile = Tile {
                rows: tile,
                results: take(&mut results, atoms * plan.columns),
                gradients: take(&mut gradients, edges),
            };
            (tiles::work(atoms, edges), (tile, own))
        });
        team.race(items, |(tile, own), thread| {
            let (local, scratch) = &mut *lock(&scratch[thread]);
            let arrays = Arrays::new(slots, tile.rows.clone(), (&shared, own), local);
            tile.run((plan, phase), rows, arrays, scratch);
        });
    }
}

impl<T: Real> Tile<'_, T> {
    fn run(self, (plan, phase): (&Plan<T>, &Phase), all: &Rows<T>, mut arrays: Arrays<T>, scratch: &mut Scratch<T>) {
        let Scratch { offsets, edges, untabulated, reversed } = scratch;
        let edges = phase.layer.map(|(index, pass)| {
            let (layer, mut places) = (&plan.layers[index], &all.places[all.edges(&self.rows)]);
            // After the first layer, an atom goes backward through the messages that it sent.
            if plan.domain.directed && index > 0 && pass == Pass::Backward {
                reversed.clear();
                reversed.extend(places.iter().map(|place| plan.domain.reversed(place)));
                places = reversed;
            }
            let knots = (layer.table.knots(places, untabulated), layer.table.width());
            Edges::new((plan.isa, pass), all.part(&self.rows, offsets), &layer.harmonics, knots, edges)
        });
        let (runs, rows, results) = (&all.runs(&self.rows), self.rows, self.results);
        let mut context = Context { program: &plan.program, isa: plan.isa, all, rows, runs, edges, results };
        let steps = &plan.steps[phase.steps.clone()];
        for (index, step) in steps.iter().enumerate() {
            step.run(&steps[index + 1..], &mut context, &mut arrays);
        }
        if let (Some(edges), Some((_, Pass::Backward))) = (context.edges, phase.layer) {
            edges.add_gradients(self.gradients);
        }
    }
}
