//! A neighbourhood's images in tiles of one element, so that a kernel's constants are the same in every lane,
//! and the way back from images to atoms.

use std::ops::{AddAssign, Range};

use mlipd_fused::cpu::dispersion::{RUN, Tile, WIDTH};

use super::Job;
use super::settings::CUTOFFS;
use super::tables::ELEMENTS;
use crate::search::Neighbourhood;

/// The coordinate of what fills a tile.
const FAR: f64 = 2.0 * *CUTOFFS.end();

#[derive(Default)]
pub(super) struct Images<const N: usize> {
    /// Those beyond the last run are spare.
    pub tiles: Vec<Tile<N>>,
    /// The atom in each lane of each tile.
    pub sources: Vec<Option<u32>>,
    /// An element, and some tiles that have it.
    pub runs: Vec<(usize, Range<usize>)>,
}

impl<const N: usize> Images<N> {
    /// Takes the images of the atoms that are `wanted`.
    pub fn fill(
        &mut self,
        job: &Job,
        near: &Neighbourhood,
        wanted: impl Fn(u32) -> bool,
        values: impl Fn(u32) -> [f64; N],
    ) {
        // First the number of each element's images, and then the place of its next.
        let (sources, mut places, mut tiles) = (&near.sources[..near.images], [0; ELEMENTS], 0);
        for &atom in sources.iter().filter(|&&atom| wanted(atom)) {
            places[job.element(atom)] += 1;
        }
        self.runs.clear();
        for (element, place) in places.iter_mut().enumerate().filter(|(_, images)| **images > 0) {
            let end = tiles + usize::div_ceil(*place, WIDTH);
            self.runs.extend((tiles..end).step_by(RUN).map(|start| (element, start..end.min(start + RUN))));
            (*place, tiles) = (tiles * WIDTH, end);
        }
        let empty = Tile { coordinates: [[FAR; WIDTH]; 3], values: [[0.0; WIDTH]; N] };
        self.tiles.resize(tiles.max(self.tiles.len()), empty);
        self.runs.iter().for_each(|(_, run)| self.tiles[run.end - 1] = empty);
        self.sources.clear();
        self.sources.resize(tiles * WIDTH, None);
        let [xs, ys, zs] = &near.coordinates;
        for (((&atom, &x), &y), &z) in
            sources.iter().zip(xs).zip(ys).zip(zs).filter(|(((atom, _), _), _)| wanted(**atom))
        {
            let place = &mut places[job.element(atom)];
            let (tile, lane) = (&mut self.tiles[*place / WIDTH], *place % WIDTH);
            tile.coordinates.iter_mut().zip([x, y, z]).for_each(|(row, value)| row[lane] = value);
            tile.values.iter_mut().zip(values(atom)).for_each(|(row, value)| row[lane] = value);
            self.sources[*place] = Some(atom);
            *place += 1;
        }
    }
}

/// A block's sums for the atoms that it reaches.
#[derive(Default)]
pub(super) struct Shares<R> {
    list: Vec<(u32, R)>,
    /// Each atom's place in the list, if the list has it there.
    places: Vec<u32>,
}

impl<R: AddAssign> Shares<R> {
    #[inline]
    pub fn add(&mut self, atom: u32, share: R) {
        if self.places.len() <= atom as usize {
            self.places.resize(atom as usize + 1, 0);
        }
        match self.list.get_mut(self.places[atom as usize] as usize) {
            Some((listed, sum)) if *listed == atom => *sum += share,
            _ => {
                self.places[atom as usize] = self.list.len() as u32;
                self.list.push((atom, share));
            }
        }
    }

    pub fn take(&mut self) -> Vec<(u32, R)> {
        self.list.drain(..).collect()
    }
}
