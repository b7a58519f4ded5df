//! Cutting a batch into tiles, sharing them among threads, and gathering the predictions.

use mlipd_atoms::vector::{Vector, scale};
use mlipd_atoms::{AtomEnergy, Outputs, Prediction, Sums, System};
use mlipd_fused::cpu::Real;
use mlipd_fused::cpu::ensemble::Scratch;

use super::plan::Plan;
use super::tile::{Row, Task, Tile};
use crate::share::{share, wake};

/// Enough rows that arithmetic hides the fetching of weights, and few enough that a layer's features stay in cache.
const TILE_ROWS: usize = 36;

/// With fewer tiles for each thread, some threads would wait for the others.
const TILES_A_THREAD: usize = 8;

/// Descriptors are worth waking a thread for from this many edges, and the final sums from that many.
const DESCRIBED_EDGES: usize = 500;
const SUMMED_EDGES: usize = 10_000;

/// The working memory of one evaluation at a time.
#[derive(Default)]
pub(super) struct Workspace<T> {
    results: Results,
    tiles: Vec<Tile<T>>,
    scratch: Vec<Scratch<T>>,
    /// Small batches take the networks in turn forwards and backwards, to start with the weights still in the cache.
    backwards: bool,
}

impl<T: Real> Workspace<T> {
    pub fn run(&mut self, plan: &Plan<T>, batch: &[System], threads: usize) -> Vec<Prediction> {
        self.results.arrange(plan, batch);
        let edges = self.results.gradients.len();
        let wanted = |system: &System| !system.outputs.intersection(Outputs::EMBEDDINGS).is_empty();
        let zeros = |system: &System| vec![0.0; system.structure.atoms() * plan.embedding.size()];
        let mut descriptors: Vec<_> = batch.iter().map(|system| wanted(system).then(|| zeros(system))).collect();
        let mut by_row = self.results.by_row(&mut descriptors, plan.embedding.size());
        let mut tasks = self.results.tasks(&mut by_row);
        if tasks.len() >= TILES_A_THREAD * threads {
            let mut workers: Vec<_> =
                first(&mut self.tiles, threads).iter_mut().zip(first(&mut self.scratch, threads)).collect();
            share(&mut workers, tasks.into_iter(), |(tile, scratch), mut task| {
                tile.describe(plan, batch, &mut task);
                tile.parts(task.species).for_each(|part| part.run(plan, scratch));
                tile.finish(plan, task);
            });
        } else {
            // Threads share a tile by member, so that none fetches weights that another does.
            let tiles = first(&mut self.tiles, tasks.len());
            let scratch = first(&mut self.scratch, threads.min(tasks.len() * plan.members).max(1));
            wake(scratch.len() - 1);
            let few = &mut vec![(); threads.min(tasks.len()).min(edges / DESCRIBED_EDGES).max(1)];
            share(few, tiles.iter_mut().zip(&mut tasks), |_, (tile, task)| tile.describe(plan, batch, task));
            let mut parts: Vec<_> =
                tiles.iter_mut().zip(&tasks).flat_map(|(tile, task)| tile.parts(task.species)).collect();
            self.backwards = !self.backwards;
            if self.backwards {
                parts.reverse();
            }
            share(scratch, parts.into_iter(), |scratch, part| part.run(plan, scratch));
            share(few, tiles.iter_mut().zip(tasks), |_, (tile, task)| tile.finish(plan, task));
        }
        let mut predictions = vec![Prediction::default(); batch.len()];
        let few = &mut vec![(); threads.min(batch.len()).min(edges / SUMMED_EDGES).max(1)];
        share(few, predictions.iter_mut().zip(descriptors).enumerate(), |_, (index, (prediction, descriptors))| {
            *prediction = self.results.prediction(plan, &batch[index], index);
            if let Some(values) = descriptors {
                prediction.arrays.extend(plan.embedding.outputs(values, batch[index].outputs));
            }
        });
        predictions
    }
}

/// The first `count` items, made where there are none yet.
fn first<V: Default>(items: &mut Vec<V>, count: usize) -> &mut [V] {
    items.resize_with(count.max(items.len()), V::default);
    &mut items[..count]
}

/// Makes the length `count`, with no room to spare and without holding two copies. The contents are then arbitrary.
fn reuse<V: Clone + Default>(items: &mut Vec<V>, count: usize) {
    if count > items.capacity() {
        *items = Vec::new();
        items.reserve_exact(count);
    }
    items.resize(count, V::default());
}

/// A batch's atoms in the order of their species, and what the tiles find for them.
#[derive(Default)]
struct Results {
    rows: Vec<Row>,
    /// The number of rows of each species.
    counts: Vec<usize>,
    /// Where each system begins in `places`.
    starts: Vec<usize>,
    /// Each atom's row, and its first gradient.
    places: Vec<(usize, usize)>,
    energies: Vec<f64>,
    gradients: Vec<Vector>,
}

impl Results {
    fn arrange<T>(&mut self, plan: &Plan<T>, batch: &[System]) {
        let (mut atoms, mut edges) = (0, 0);
        self.starts.clear();
        for system in batch {
            self.starts.push(atoms);
            atoms += system.structure.atoms();
        }
        reuse(&mut self.rows, atoms);
        reuse(&mut self.places, atoms);
        reuse(&mut self.energies, atoms);
        self.counts = vec![0; plan.ensembles.len()];
        for system in batch {
            (0..system.structure.atoms()).for_each(|atom| self.counts[plan.describer.species(system, atom)] += 1);
        }
        let mut next: Vec<usize> = (0..self.counts.len()).map(|species| self.counts[..species].iter().sum()).collect();
        for (index, system) in batch.iter().enumerate() {
            // Atoms that are close in space lack the same blocks.
            for atom in system.neighbours.spatial_order().iter().map(|&atom| atom as usize) {
                let next = &mut next[plan.describer.species(system, atom)];
                self.rows[*next] = Row { system: index, atom, edges: system.neighbours.of(atom).len() };
                *next += 1;
            }
        }
        for (index, row) in self.rows.iter().enumerate() {
            self.places[self.starts[row.system] + row.atom] = (index, edges);
            edges += row.edges;
        }
        reuse(&mut self.gradients, edges);
    }

    /// Each row's part of the arrays that some systems have, with `width` numbers for an atom. Empty if none has one.
    fn by_row<'a>(&self, arrays: &'a mut [Option<Vec<f64>>], width: usize) -> Vec<Option<&'a mut [f64]>> {
        let mut parts = Vec::new();
        for (array, &start) in arrays.iter_mut().zip(&self.starts) {
            let Some(array) = array else { continue };
            parts.resize_with(self.rows.len(), || None);
            array.chunks_mut(width).zip(&self.places[start..]).for_each(|(part, &(row, _))| parts[row] = Some(part));
        }
        parts
    }

    /// Each species in tiles of about one size.
    fn tasks<'a>(&'a mut self, mut descriptors: &'a mut [Option<&'a mut [f64]>]) -> Vec<Task<'a>> {
        let (mut rows, mut energies, mut gradients) = (&self.rows[..], &mut self.energies[..], &mut self.gradients[..]);
        let mut tasks = Vec::new();
        for (species, mut left) in self.counts.iter().copied().enumerate() {
            while left > 0 {
                let count = left.div_ceil(left.div_ceil(TILE_ROWS));
                let edges: usize = rows[..count].iter().map(|row| row.edges).sum();
                let parts =
                    (rows.split_off(..count), energies.split_off_mut(..count), gradients.split_off_mut(..edges));
                let (Some(rows), Some(energies), Some(gradients)) = parts else { unreachable!("all were counted") };
                let descriptors = descriptors.split_off_mut(..count).unwrap_or_default();
                tasks.push(Task { species, rows, energies, gradients, descriptors });
                left -= count;
            }
        }
        tasks
    }

    fn prediction<T>(&self, plan: &Plan<T>, system: &System, index: usize) -> Prediction {
        Sums::predict(system, |atom, sums| {
            let (row, edge) = self.places[self.starts[index] + atom];
            for (neighbour, &gradient) in system.neighbours.of(atom).iter().zip(&self.gradients[edge..]) {
                sums.add_edge(neighbour.atom, neighbour.vector, scale(gradient, plan.scale));
            }
            let reference = plan.self_energies[plan.describer.species(system, atom)];
            AtomEnergy { reference, interaction: plan.scale * self.energies[row] }
        })
    }
}
