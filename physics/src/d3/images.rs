//! A neighbourhood's images in tiles of one element, so that a kernel's constants are the same in every lane.

use std::ops::Range;

use mlipd_kernels::cpu::dispersion::{Tile, WIDTH};

use super::Job;
use super::settings::CUTOFFS;
use super::tables::ELEMENTS;
use crate::search::Neighbourhood;

/// The coordinate of what fills a tile.
const FAR: f64 = 2.0 * *CUTOFFS.end();

/// A run has at most so many tiles, which stay in the cache while a block's atoms go through them.
pub(super) const RUN: usize = 48;

#[derive(Default)]
pub(super) struct Images<const N: usize> {
    pub tiles: Vec<Tile<N>>,
    /// The atom in each lane of each tile.
    pub sources: Vec<Option<u32>>,
    /// An element, and some tiles that have it.
    pub runs: Vec<(usize, Range<usize>)>,
}

impl<const N: usize> Images<N> {
    /// Takes the images of the atoms that have `values`.
    pub fn fill(&mut self, job: &Job, near: &Neighbourhood, values: impl Fn(u32) -> Option<[f64; N]>) {
        // First the number of each element's images, and then the place of its next.
        let (mut places, mut tiles) = ([0; ELEMENTS], 0);
        for &atom in near.sources.iter().filter(|&&atom| values(atom).is_some()) {
            places[job.element(atom)] += 1;
        }
        self.runs.clear();
        for (element, place) in places.iter_mut().enumerate().filter(|(_, images)| **images > 0) {
            let end = tiles + usize::div_ceil(*place, WIDTH);
            self.runs.extend((tiles..end).step_by(RUN).map(|start| (element, start..end.min(start + RUN))));
            (*place, tiles) = (tiles * WIDTH, end);
        }
        let empty = Tile { coordinates: [[FAR; WIDTH]; 3], values: [[0.0; WIDTH]; N] };
        self.tiles.resize(tiles, empty);
        self.runs.iter().for_each(|(_, run)| self.tiles[run.end - 1] = empty);
        self.sources.clear();
        self.sources.resize(tiles * WIDTH, None);
        let [xs, ys, zs] = &near.coordinates;
        for (((&atom, &x), &y), &z) in near.sources.iter().zip(xs).zip(ys).zip(zs) {
            let (Some(values), place) = (values(atom), &mut places[job.element(atom)]) else { continue };
            let (tile, lane) = (&mut self.tiles[*place / WIDTH], *place % WIDTH);
            tile.coordinates.iter_mut().zip([x, y, z]).for_each(|(row, value)| row[lane] = value);
            tile.values.iter_mut().zip(values).for_each(|(row, value)| row[lane] = value);
            self.sources[*place] = Some(atom);
            *place += 1;
        }
    }
}
