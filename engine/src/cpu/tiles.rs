//! Cutting a batch into tiles of atoms, each with its edges.
//!
//! An atom's row is its place in the batch-wide arrays. Where the cuts fall changes no result: an atom's
//! edges are in an order that its own structure fixes.

use std::ops::Range;

use mlipd_atoms::System;
use mlipd_atoms::vector::norm;
use mlipd_kernels::cpu::{EdgeGeometry, Real};
use mlipd_models::program::Kind;
use rayon::prelude::*;

use super::plan::Plan;
use crate::radial::Place;

/// An atom costs about as much as this many edges.
const ATOM_WORK: usize = 30;

/// The work of a full tile: enough atoms to reuse each weight, and few enough to stay in the second-level cache.
const TILE_WORK: usize = 2000;

/// Less work than this is not worth waking another thread for.
const THREAD_WORK: usize = 400;

fn work(system: &System) -> usize {
    system.neighbours.edges() + ATOM_WORK * system.structure.atoms()
}

/// The most threads that a batch can use.
pub(super) fn worth_threads(batch: &[System]) -> usize {
    batch.iter().map(work).sum::<usize>() / THREAD_WORK
}

/// The batch as stretches of whole structures that each fit in one tile, if none is too large for that.
pub(super) fn whole_structures(batch: &[System], threads: usize) -> Option<Vec<&[System]>> {
    let total: usize = batch.iter().map(work).sum();
    let share = total.div_ceil(total.div_ceil(TILE_WORK).next_multiple_of(threads).max(1));
    let (mut parts, mut start, mut held) = (Vec::new(), 0, 0);
    for (index, size) in batch.iter().map(work).enumerate() {
        if size > TILE_WORK {
            return None;
        }
        if held >= share || held + size > TILE_WORK {
            parts.push(&batch[start..index]);
            (start, held) = (index, 0);
        }
        held += size;
    }
    parts.push(&batch[start..]);
    Some(parts)
}

/// Consecutive atoms of a tile that have the same weights.
#[derive(Debug, Clone)]
pub(super) struct Run {
    pub kind: Kind,
    pub atoms: Range<usize>,
}

/// The edges of a tile's atoms. See [`EdgeGeometry`].
#[derive(Debug, Default)]
pub(super) struct TileEdges<T> {
    pub offsets: Vec<usize>,
    pub neighbours: Vec<u32>,
    pub directions: Vec<[T; 3]>,
    pub lengths: Vec<f64>,
    pub places: Vec<Place>,
}

impl<T> TileEdges<T> {
    pub fn borrow(&self) -> EdgeGeometry<'_, T> {
        let Self { offsets, neighbours, directions, lengths, .. } = self;
        EdgeGeometry { offsets, neighbours, directions, lengths }
    }
}

#[derive(Debug, Default)]
pub(super) struct Tile<T> {
    pub rows: Range<usize>,
    pub runs: Vec<Run>,
    pub edges: TileEdges<T>,
    /// dE/dv of each edge.
    pub gradients: Vec<[T; 3]>,
    /// The sum of each atom's readouts.
    pub energies: Vec<f64>,
}

/// The atom that has a row.
#[derive(Debug, Clone, Copy)]
pub(super) struct Member {
    pub kind: Kind,
    system: u32,
    pub atom: u32,
}

#[derive(Debug, Default)]
pub(super) struct Tiles<T> {
    /// The first `count` are in use. The rest keep their memory for a larger batch.
    tiles: Vec<Tile<T>>,
    count: usize,
    /// By row.
    pub members: Vec<Member>,
    /// For each system, each atom's row.
    pub rows: Vec<Vec<u32>>,
}

impl<T: Real> Tiles<T> {
    /// Gives each atom a row, and divides the rows into tiles of equal work.
    pub fn cut(&mut self, plan: &Plan<T>, batch: &[System], threads: usize) {
        let total: usize = batch.iter().map(work).sum();
        let threads = threads.min(worth_threads(batch)).max(1);
        let wanted = total.div_ceil(TILE_WORK).next_multiple_of(threads);
        self.members.clear();
        self.count = 0;
        let (mut start, mut work, mut cuts) = (0, 0, 0);
        for (index, system) in batch.iter().enumerate() {
            for &atom in system.neighbours.spatial_order() {
                let number = system.structure.numbers()[atom as usize];
                let element = plan.program.elements.iter().position(|&known| known == number);
                let kind = Kind { head: system.head, element: element.expect("the card has checked the elements") };
                self.members.push(Member { kind, system: index as u32, atom });
                work += system.neighbours.of(atom as usize).len() + ATOM_WORK;
                if work * wanted / total > cuts {
                    self.push(start..self.members.len());
                    (start, cuts) = (self.members.len(), work * wanted / total);
                }
            }
        }
        self.rows = batch.iter().map(|system| vec![0; system.structure.atoms()]).collect();
        for (row, member) in self.members.iter().enumerate() {
            self.rows[member.system as usize][member.atom as usize] = row as u32;
        }
    }

    fn push(&mut self, rows: Range<usize>) {
        if self.count == self.tiles.len() {
            self.tiles.push(Tile::default());
        }
        let (tile, members) = (&mut self.tiles[self.count], &mut self.members[rows.clone()]);
        members.sort_by_key(|member| member.kind);
        tile.runs.clear();
        for run in members.chunk_by(|a, b| a.kind == b.kind) {
            let start = tile.runs.last().map_or(0, |last| last.atoms.end);
            tile.runs.push(Run { kind: run[0].kind, atoms: start..start + run.len() });
        }
        tile.rows = rows;
        self.count += 1;
    }

    /// Fills in the edges of every tile.
    pub fn gather_edges(&mut self, plan: &Plan<T>, batch: &[System]) {
        let Self { tiles, count, members, rows } = self;
        tiles[..*count].par_iter_mut().for_each(|tile| {
            let TileEdges { offsets, neighbours, directions, lengths, places } = &mut tile.edges;
            let own = &members[tile.rows.clone()];
            let of = |member: &Member| batch[member.system as usize].neighbours.of(member.atom as usize);
            let edges = own.iter().map(|member| of(member).len()).sum();
            restart(offsets, own.len() + 1).push(0);
            let (neighbours, directions) = (restart(neighbours, edges), restart(directions, edges));
            let (lengths, places) = (restart(lengths, edges), restart(places, edges));
            let (mut found, mut order) = (Vec::new(), Vec::new());
            for member in own {
                found.clear();
                found.extend(of(member).iter().map(|neighbour| {
                    let (row, length) = (rows[member.system as usize][neighbour.atom as usize], norm(neighbour.vector));
                    (row, length, plan.domain.place(member.kind, members[row as usize].kind.element, length))
                }));
                // In the order of the table, so that consecutive edges read the same rows of it.
                order.clear();
                order.extend(found.iter().zip(0..).map(|((.., place), index): (_, u64)| {
                    u64::from(place.by_class) << 40 | u64::from((place.fraction * 255.0) as u8) << 32 | index
                }));
                order.sort_unstable();
                let given = of(member);
                for index in order.iter().map(|&key| key as u32 as usize) {
                    let (row, length, place) = found[index];
                    let inverse = length.recip();
                    neighbours.push(row);
                    directions.push(given[index].vector.map(|x| T::from_f64(x * inverse)));
                    lengths.push(length);
                    places.push(place);
                }
                offsets.push(neighbours.len());
            }
            restart(&mut tile.gradients, edges).resize(edges, [T::zero(); 3]);
            restart(&mut tile.energies, own.len()).resize(own.len(), 0.0);
        });
    }

    pub fn atoms(&self) -> usize {
        self.members.len()
    }

    pub fn all(&self) -> &[Tile<T>] {
        &self.tiles[..self.count]
    }

    pub fn all_mut(&mut self) -> &mut [Tile<T>] {
        &mut self.tiles[..self.count]
    }

    /// The tile that has a row, and the row's place in it.
    pub fn find(&self, row: usize) -> (&Tile<T>, usize) {
        let tile = &self.all()[self.all().partition_point(|tile| tile.rows.end <= row)];
        (tile, row - tile.rows.start)
    }
}

/// Empties a vector and makes room for `capacity` items, with none to spare if it has to grow.
fn restart<V>(vector: &mut Vec<V>, capacity: usize) -> &mut Vec<V> {
    vector.clear();
    vector.reserve_exact(capacity);
    vector
}
