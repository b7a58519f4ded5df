//! The atoms of a batch as rows, each with its edges.
//!
//! The order of the rows changes no result: an atom's edges are in an order that its own structure fixes.

mod team;
pub(crate) mod tiles;

use std::ops::Range;

use mlipd_atoms::vector::norm;
use mlipd_atoms::{Condition, System};
use mlipd_fused::cpu::{EdgeGeometry, Real};
use mlipd_models::Program;
use mlipd_models::program::Kind;

pub(crate) use self::team::Team;
use crate::per_kind::kind_of;
use crate::radial::{Domain, Place};

/// The atom that has a row.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Member {
    pub kind: Kind,
    system: u32,
    pub atom: u32,
}

/// Consecutive atoms of a tile that have the same weights.
#[derive(Debug, Clone)]
pub(crate) struct Run {
    pub kind: Kind,
    pub atoms: Range<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Rows<T> {
    pub members: Vec<Member>,
    /// For each system, each atom's row.
    pub of_atoms: Vec<Vec<u32>>,
    /// For each system, by [`Condition`].
    conditions: Vec<[f64; 2]>,
    /// Where each row's edges begin, and where the last one's end.
    pub offsets: Vec<usize>,
    neighbours: Vec<u32>,
    directions: Vec<[T; 3]>,
    lengths: Vec<f64>,
    pub places: Vec<Place>,
}

impl<T: Real> Rows<T> {
    /// Gives each atom a row, near those of its neighbours and beside those of its kind, and lists its edges.
    pub fn arrange(&mut self, (program, domain): (&Program, &Domain), batch: &[System], (team, tile): (&Team, usize)) {
        self.conditions =
            batch.iter().map(|system| Condition::ALL.map(|each| system.structure.condition(each))).collect();
        self.members.clear();
        for (index, system) in batch.iter().enumerate() {
            self.members.extend(system.neighbours.spatial_order().iter().map(|&atom| {
                let kind = kind_of(program, system, atom as usize);
                Member { kind, system: index as u32, atom }
            }));
        }
        self.count_edges(batch);
        let tiles = tiles::cut(&self.offsets, &vec![1.0; team.speeds().len()], tile);
        tiles.iter().for_each(|tile| self.members[tile.clone()].sort_by_key(|member| member.kind));
        self.count_edges(batch);
        self.of_atoms = batch.iter().map(|system| vec![0; system.structure.atoms()]).collect();
        for (row, member) in self.members.iter().enumerate() {
            self.of_atoms[member.system as usize][member.atom as usize] = row as u32;
        }
        self.list_edges(domain, batch, tiles, team);
    }

    fn count_edges(&mut self, batch: &[System]) {
        let offsets = resize(&mut self.offsets, self.members.len() + 1);
        for (row, member) in self.members.iter().enumerate() {
            offsets[row + 1] = offsets[row] + batch[member.system as usize].neighbours.of(member.atom as usize).len();
        }
    }

    fn list_edges(&mut self, domain: &Domain, batch: &[System], tiles: Vec<Range<usize>>, team: &Team) {
        let Self { members, of_atoms, offsets, neighbours, directions, lengths, places, .. } = self;
        let edges = offsets[members.len()];
        let tabulated: Vec<bool> = batch.iter().map(|system| domain.tabulates(&system.structure)).collect();
        let (mut neighbours, mut directions) = (resize(neighbours, edges), resize(directions, edges));
        let (mut lengths, mut places) = (resize(lengths, edges), resize(places, edges));
        let parts = tiles.into_iter().map(|tile| {
            let own = offsets[tile.end] - offsets[tile.start];
            let geometry = (take(&mut neighbours, own), take(&mut directions, own), take(&mut lengths, own));
            (tile, geometry, take(&mut places, own))
        });
        team.share(parts, |(tile, (neighbours, directions, lengths), places), _| {
            let (mut found, mut order, mut edge) = (Vec::new(), Vec::new(), 0);
            for member in &members[tile] {
                let given = batch[member.system as usize].neighbours.of(member.atom as usize);
                found.clear();
                found.extend(given.iter().map(|neighbour| {
                    let (row, length) =
                        (of_atoms[member.system as usize][neighbour.atom as usize], norm(neighbour.vector));
                    let place = domain.place(member.kind, members[row as usize].kind.element, length);
                    (row, length, if tabulated[member.system as usize] { place } else { place.untabulated() })
                }));
                // In the order of the table, so that consecutive edges read the same rows of it.
                order.clear();
                order.extend(found.iter().zip(0..).map(|((.., place), index): (_, u64)| {
                    u64::from(place.by_class) << 40 | u64::from((place.fraction * 255.0) as u8) << 32 | index
                }));
                order.sort_unstable();
                for index in order.iter().map(|&key| key as u32 as usize) {
                    (neighbours[edge], lengths[edge], places[edge]) = found[index];
                    let inverse = lengths[edge].recip();
                    directions[edge] = given[index].vector.map(|x| T::from_f64(x * inverse));
                    edge += 1;
                }
            }
        });
    }

    /// By [`Condition`].
    pub fn conditions(&self, row: usize) -> [f64; 2] {
        self.conditions[self.members[row].system as usize]
    }

    pub fn geometry(&self) -> EdgeGeometry<'_, T> {
        let Self { offsets, neighbours, directions, lengths, .. } = self;
        EdgeGeometry { offsets, neighbours, directions, lengths }
    }

    /// The edges of some rows.
    pub fn edges(&self, tile: &Range<usize>) -> Range<usize> {
        self.offsets[tile.start]..self.offsets[tile.end]
    }

    /// The geometry of some rows alone. Their offsets are kept in `offsets`.
    pub fn part<'a>(&'a self, tile: &Range<usize>, offsets: &'a mut Vec<usize>) -> EdgeGeometry<'a, T> {
        let edges = self.edges(tile);
        offsets.clear();
        offsets.extend(self.offsets[tile.start..=tile.end].iter().map(|offset| offset - edges.start));
        let (neighbours, directions) = (&self.neighbours[edges.clone()], &self.directions[edges.clone()]);
        EdgeGeometry { offsets, neighbours, directions, lengths: &self.lengths[edges] }
    }

    pub fn runs(&self, tile: &Range<usize>) -> Vec<Run> {
        let mut end = 0;
        let runs = self.members[tile.clone()].chunk_by(|a, b| a.kind == b.kind).map(|run| {
            end += run.len();
            Run { kind: run[0].kind, atoms: end - run.len()..end }
        });
        runs.collect()
    }
}

/// Cuts the first `count` items off a slice.
pub(crate) fn take<'a, V>(slice: &mut &'a mut [V], count: usize) -> &'a mut [V] {
    slice.split_off_mut(..count).expect("the tiles cover the rows once")
}

/// Gives a vector a length, with no memory to spare if it has to grow. Each item is old, or the default.
pub(crate) fn resize<V: Default + Clone>(vector: &mut Vec<V>, len: usize) -> &mut [V] {
    if len > vector.capacity() {
        // Freed first, so that the two are never held at once.
        *vector = Vec::new();
        *vector = vec![V::default(); len];
    }
    vector.resize(len, V::default());
    vector
}
