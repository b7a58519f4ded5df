//! The search that a structure's terms share, for cutoffs at which a list of pairs would not fit in memory.
//!
//! Atoms are sorted into small compact blocks, under a tree of boxes. A pair loop gets one block at a time, with every
//! image that any of its atoms can reach, in plain arrays. Either each atom gathers its own sums, or the blocks' sums
//! are merged in turn. Both orders depend on the structure alone.

mod count;
mod tree;

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::Mutex;

use mlipd_atoms::vector::{Vector, add, combine, dot, norm, scale, subtract};
use mlipd_atoms::{COINCIDENT, Lattice, NeighbourError, Structure};

pub(crate) use self::count::STEP_NANOSECONDS;
pub(crate) use self::tree::WIDEST;
use self::tree::{Bounds, Node, split};
use crate::lock;
use crate::share::share;

/// A block has at most so many atoms. Larger ones reach more images in vain, and smaller ones gather more often.
pub(crate) const BLOCK: usize = 32;

/// The arrays of a neighbourhood have a multiple of this length, which is the most lanes of a register.
const LANES: usize = 8;

/// In Å. A crystal's pairs can lie exactly at the cutoff, where rounding would count them from one end alone.
const MARGIN: f64 = 1e-9;

/// A thread is worth waking for about so many pairs.
const PAIRS_A_THREAD: f64 = 20_000.0;

pub(crate) struct Search {
    lattice: Lattice,
    /// The atoms, block after block.
    order: Vec<u32>,
    /// Their positions, wrapped into the cell, in that order.
    positions: Vec<Vector>,
    nodes: Vec<Node>,
    /// The nodes without children.
    blocks: Vec<usize>,
}

/// A block's atoms and what they can reach. Coordinates are from the middle of the block.
///
/// A pair counts if the square of its distance is below `limit` and not below [`COINCIDENT`] squared, which leaves out
/// an atom with itself.
#[derive(Default)]
pub(crate) struct Neighbourhood {
    /// The block's atoms.
    pub atoms: Vec<u32>,
    pub centres: Vec<Vector>,
    /// Of the images, padded with points beyond the cutoff.
    pub coordinates: [Vec<f64>; 3],
    /// The atom of each image, and atom 0 for the padding.
    pub sources: Vec<u32>,
    /// How many there are before the padding.
    pub images: usize,
    pub limit: f64,
}

impl Search {
    pub fn new(structure: &Structure) -> Self {
        Self::with_blocks(structure, BLOCK)
    }

    /// One whose blocks have at most `size` atoms.
    pub fn with_blocks(structure: &Structure, size: usize) -> Self {
        let lattice = Lattice::new(structure.cell());
        let wrapped = structure.positions().iter().map(|&position| lattice.wrap(position).0);
        let (mut points, mut nodes): (Vec<_>, _) = (wrapped.zip(0..).collect(), Vec::new());
        split(&mut points, 0, size, &mut nodes);
        let blocks: Vec<usize> = (0..nodes.len()).filter(|&index| nodes[index].end == index + 1).collect();
        // Images that share a register then lie close together, and are often beyond a cutoff together.
        let mut parts = Vec::new();
        for &block in &blocks {
            parts.clear();
            split(&mut points[nodes[block].places.clone()], 0, LANES / 2, &mut parts);
        }
        let (positions, order) = points.into_iter().unzip();
        Self { lattice, order, positions, nodes, blocks }
    }

    /// About how many lattice translations a search within the cutoff tries for each block.
    pub fn translations(lattice: &Lattice, cutoff: f64) -> f64 {
        (0..lattice.dimensions).map(|axis| 2.0 * cutoff / lattice.height(axis) + 2.0).product()
    }

    /// Refuses two atoms at one point.
    pub fn check(&self, threads: usize) -> Result<(), NeighbourError> {
        if self.lattice.vectors.iter().any(|&vector| norm(vector) < COINCIDENT) {
            return Err(NeighbourError::Coincident { first: 0, second: 0 });
        }
        let partners = self.map(2.0 * COINCIDENT, threads, |(), near, partners: &mut [Option<u32>]| {
            let [xs, ys, zs] = &near.coordinates;
            for ((&atom, &centre), partner) in near.atoms.iter().zip(&near.centres).zip(partners) {
                let at_centre = |&image: &usize| {
                    let vector = subtract([xs[image], ys[image], zs[image]], centre);
                    dot(vector, vector) < COINCIDENT * COINCIDENT
                };
                let mut found = (0..xs.len()).filter(at_centre).map(|image| near.sources[image]);
                *partner = found.next().zip(found.next()).map(|(a, b)| if a == atom { b } else { a });
            }
        });
        match (0..).zip(partners).find_map(|(atom, partner)| Some((atom, partner?))) {
            Some((a, b)) => Err(NeighbourError::Coincident { first: a.min(b), second: a.max(b) }),
            None => Ok(()),
        }
    }

    /// Calls `work` for each block, with a thread's own scratch and a result for each atom of the block.
    ///
    /// It returns the results in the order of the structure's atoms. The cutoff is finite.
    pub fn map<W: Default + Send, R: Default + Clone + Send>(
        &self,
        cutoff: f64,
        threads: usize,
        work: impl Fn(&mut W, &Neighbourhood, &mut [R]) + Sync,
    ) -> Vec<R> {
        let atoms = self.order.len();
        let mut workers: Vec<(W, Neighbourhood)> = self.workers(self.threads(cutoff, threads));
        let mut results = vec![R::default(); atoms];
        let mut rest = &mut results[..];
        let tasks = self.blocks.iter().map(|&block| &self.nodes[block]);
        let tasks = tasks.map_while(|block| Some((block, rest.split_off_mut(..block.places.len())?)));
        share(&mut workers, tasks, |(scratch, near), (block, results)| {
            self.gather(block, cutoff, 0, near);
            work(scratch, near, results);
        });
        let mut by_atom = vec![R::default(); atoms];
        self.order.iter().zip(results).for_each(|(&atom, result)| by_atom[atom as usize] = result);
        by_atom
    }

    /// How many of some threads are worth waking for a sum over pairs.
    pub fn threads(&self, cutoff: f64, threads: usize) -> usize {
        let atoms = self.order.len();
        let pairs = atoms as f64 * atoms.min(4 * BLOCK) as f64 * Self::translations(&self.lattice, cutoff) / 2.0;
        threads.min((pairs / PAIRS_A_THREAD) as usize)
    }

    fn workers<W: Default>(&self, threads: usize) -> Vec<W> {
        (0..threads.clamp(1, self.blocks.len())).map(|_| W::default()).collect()
    }

    /// Each atom's place, if they are counted block after block.
    pub fn places(&self) -> Vec<u32> {
        let mut places = vec![0; self.order.len()];
        (0..).zip(&self.order).for_each(|(place, &atom)| places[atom as usize] = place);
        places
    }

    /// Calls `work` for each block, and `merge` with the results in the order of the blocks, whichever ends first.
    ///
    /// A neighbourhood has only the images of its own block and of later ones. So a pair of two blocks comes once.
    pub fn scatter<W: Default + Send, R: Send>(
        &self,
        cutoff: f64,
        threads: usize,
        work: impl Fn(&mut W, &Neighbourhood) -> R + Sync,
        merge: impl FnMut(R) + Send,
    ) {
        let mut workers: Vec<(W, Neighbourhood)> = self.workers(threads);
        let queue = Mutex::new((0, BTreeMap::new(), merge));
        share(&mut workers, self.blocks.iter().enumerate(), |(scratch, near), (turn, &block)| {
            self.gather(&self.nodes[block], cutoff, self.nodes[block].places.start, near);
            let result = work(scratch, near);
            let (next, waiting, merge) = &mut *lock(&queue);
            waiting.insert(turn, result);
            while let Some(result) = waiting.remove(next) {
                merge(result);
                *next += 1;
            }
        });
    }

    /// It leaves out the blocks before the place `first`.
    fn gather(&self, block: &Node, cutoff: f64, first: usize, near: &mut Neighbourhood) {
        let middle = scale(add(block.bounds.low, block.bounds.high), 0.5);
        near.limit = (cutoff - MARGIN).powi(2);
        near.atoms.clear();
        near.atoms.extend(&self.order[block.places.clone()]);
        near.centres.clear();
        near.centres.extend(self.positions[block.places.clone()].iter().map(|&position| subtract(position, middle)));
        let (bounds, mut length) = (block.bounds.moved(scale(middle, -1.0)), 0);
        let Neighbourhood { coordinates: [xs, ys, zs], sources, .. } = near;
        _ = self.visit(&self.positions[block.places.clone()], cutoff, first, |places, translation| {
            let room = length..length + places.len();
            if sources.len() < room.end {
                [&mut *xs, ys, zs].into_iter().for_each(|along| along.resize(room.end, 0.0));
                sources.resize(room.end, 0);
            }
            let [xs, ys, zs] = [&mut xs[room.clone()], &mut ys[room.clone()], &mut zs[room.clone()]];
            let (sources, mut kept) = (&mut sources[room], 0);
            for (&position, &atom) in self.positions[places.clone()].iter().zip(&self.order[places]) {
                let image = add(subtract(position, middle), translation);
                // The next overwrites one that is too far. A branch would be hard to predict.
                ([xs[kept], ys[kept], zs[kept]], sources[kept]) = (image, atom);
                kept += usize::from(bounds.gap(&Bounds { low: image, high: image }) < cutoff * cutoff);
            }
            length += kept;
            ControlFlow::Continue(())
        });
        for (along, corner) in near.coordinates.iter_mut().zip(bounds.high) {
            along.truncate(length);
            along.resize(length.next_multiple_of(LANES), corner + cutoff + 1.0);
        }
        near.sources.truncate(length);
        near.sources.resize(length.next_multiple_of(LANES), 0);
        near.images = length;
    }

    /// Calls `found` with the places and the translation of each image of a block that some points may reach, from the
    /// place `start` on.
    fn visit(
        &self,
        points: &[Vector],
        cutoff: f64,
        start: usize,
        mut found: impl FnMut(Range<usize>, Vector) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let bounds = Bounds::of(points.iter().copied());
        let Bounds { low, high } = Bounds::of(points.iter().map(|&at| self.lattice.reciprocal.map(|row| dot(row, at))));
        let steps = |axis: usize| {
            let (reach, periodic) = (cutoff / self.lattice.height(axis), axis < self.lattice.dimensions);
            if periodic { (low[axis] - reach).floor() as i64..=(high[axis] + reach).floor() as i64 } else { 0..=0 }
        };
        let (limit, [first, second, third]) = (cutoff * cutoff, [0, 1, 2].map(steps));
        for (a, b) in first.flat_map(|a| second.clone().map(move |b| (a, b))) {
            for c in third.clone() {
                let translation = combine([a, b, c].map(|step| step as f64), &self.lattice.vectors);
                let (bounds, mut index) = (bounds.moved(scale(translation, -1.0)), 0);
                while let Some(node) = self.nodes.get(index) {
                    let reached = node.places.end > start && bounds.gap(&node.bounds) < limit;
                    if reached && node.end == index + 1 {
                        found(node.places.clone(), translation)?;
                    }
                    index = if reached { index + 1 } else { node.end };
                }
            }
        }
        ControlFlow::Continue(())
    }
}

#[cfg(test)]
mod tests;
