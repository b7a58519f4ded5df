//! The three-body term. It visits each triangle once, from the corner that comes first in the search's order.
//!
//! A few close atoms go together, so that they share the work on the side that faces them.

use std::array;
use std::cmp::Ordering;
use std::ops::Range;

use mlipd_atoms::Lattice;
use mlipd_atoms::vector::{Vector, dot, subtract};
use mlipd_kernels::cpu::dispersion::{Fan, Side, Sums, TileSums, WEIGHTS, WIDTH, close};

use super::images::{Images, RUN};
use super::tables::{HARTREE, Weights};
use super::{Job, ThreeBody};
use crate::search::{Neighbourhood, Search};
use crate::terms::Needs;

/// The most atoms that go together.
const GROUP: usize = 8;

/// A small cell has smaller groups, so that threads have this many to share.
const GROUPS: usize = 4;

/// Below so many atoms, a molecule is done before a thread wakes.
const FEW: usize = 48;

/// The damping radius of a side is so many times that of zero damping.
const RADIUS_FACTOR: f64 = 4.0 / 3.0;

/// For each two neighbours of an atom, and for each one.
const NANOSECONDS: [f64; 2] = [1.0, 100.0];
const NEIGHBOUR_BYTES: f64 = 2048.0;

/// For some atoms, each with so many neighbours.
pub(super) fn needs(atoms: f64, neighbours: f64) -> Needs {
    let [two, one] = NANOSECONDS;
    // An atom alone in its group shares nothing.
    let nanoseconds = (atoms + GROUP as f64) * neighbours * (one + two * neighbours / 2.0);
    Needs { nanoseconds, bytes: neighbours * NEIGHBOUR_BYTES, ..Needs::default() }
}

#[derive(Default)]
struct Scratch {
    images: Images<{ 2 * WEIGHTS }>,
    /// For each atom of the group, one for each tile.
    sides: Vec<Side>,
    /// From one image to a run of the others.
    across: Vec<Side>,
    sums: Vec<TileSums>,
}

struct Triples<'a> {
    job: &'a Job<'a>,
    term: ThreeBody,
    weights: &'a [Weights],
    lattice: Lattice,
    /// Each atom's place in the search's order.
    places: Vec<u32>,
}

impl Job<'_> {
    pub(super) fn add_triples(&self, term: ThreeBody, weights: &[Weights], sums: &mut [Sums]) {
        let (structure, atoms) = (self.input.structure, weights.len());
        let lattice = Lattice::new(structure.cell());
        let (group, threads) = match lattice.dimensions {
            0 => (GROUP, if atoms < FEW { 1 } else { self.threads }),
            _ => (atoms.div_ceil(GROUPS).min(GROUP), self.threads),
        };
        let search = Search::with_blocks(structure, group);
        let triples = Triples { job: self, term, weights, lattice, places: search.places() };
        search.scatter(
            term.cutoff,
            threads,
            |scratch, near| triples.of_group(scratch, near),
            |shares| shares.into_iter().for_each(|(atom, share)| sums[atom as usize] += share),
        );
    }
}

impl Triples<'_> {
    /// The shares that atoms have of a group's triangles.
    fn of_group(&self, scratch: &mut Scratch, near: &Neighbourhood) -> Vec<(u32, Sums)> {
        let (Scratch { images, sides, across, sums }, job) = (scratch, self.job);
        let first = self.places[near.atoms[0] as usize];
        images.fill(job, near, |atom| {
            let Weights { values, slopes } = &self.weights[atom as usize];
            let value = |index: usize| if index < WEIGHTS { values } else { slopes }[index % WEIGHTS + 1];
            (self.places[atom as usize] >= first).then(|| array::from_fn(value))
        });
        let (Images { tiles, sources, runs }, isa) = (&*images, job.isa);
        let (cutoff, exponent) = (job.cutoff(self.term.cutoff, near), (job.d3.alpha + 2.0) / 6.0);
        // C₉ is the root of a product of three C₆ in atomic units alone.
        let scale = self.term.scale / HARTREE.sqrt();
        let fan = |atom: u32, origin: Vector, element: usize, run: &Range<usize>| Fan {
            cutoff,
            origin,
            c6: job.tables.coefficient(job.element(atom), &self.weights[atom as usize], element),
            radius: RADIUS_FACTOR * job.tables.radius(job.element(atom), element),
            exponent,
            tiles: &tiles[run.clone()],
        };
        let position = |image: usize| tiles[image / WIDTH].coordinates.each_ref().map(|row| row[image % WIDTH]);
        let each_image = || sources.iter().enumerate().filter_map(|(image, &source)| Some((image, source?)));
        let group = || near.atoms.iter().copied().zip(near.centres.iter().copied());
        sides.resize(near.atoms.len() * tiles.len(), Side::default());
        across.resize(RUN.min(tiles.len()), Side::default());
        sums.clear();
        sums.resize(tiles.len(), TileSums::default());

        for ((atom, centre), sides) in group().zip(sides.chunks_mut(tiles.len())) {
            runs.iter().for_each(|(element, run)| fan(atom, centre, *element, run).open(isa, &mut sides[run.clone()]));
            for (image, source) in each_image() {
                if !self.follows(source, atom, || subtract(position(image), centre)) {
                    sides[image / WIDTH].remove(image % WIDTH);
                }
            }
        }

        let mut shares: Vec<(u32, Sums)> = each_image().map(|(_, source)| (source, Sums::default())).collect();
        for (element, run) in runs {
            let seconds = each_image().take_while(|&(image, _)| image < run.end * WIDTH);
            for ((second, source), (_, share)) in seconds.zip(&mut shares) {
                let (tile, lane) = (second / WIDTH, second % WIDTH);
                let mut reaching = sides.chunks_mut(tiles.len()).filter(|sides| sides[tile].has(lane)).peekable();
                if reaching.peek().is_none() {
                    continue;
                }
                // The third corner comes after the second.
                let run = run.start.max(tile)..run.end;
                let (fan, across) = (fan(source, position(second), *element, &run), &mut across[..run.len()]);
                fan.open(isa, across);
                if run.start == tile {
                    (0..=lane).for_each(|lane| across[0].remove(lane));
                }
                reaching.for_each(|sides| close(isa, (scale, exponent), sides, (second, run.clone()), across));
                *share += fan.spread(isa, across, &mut sums[run]);
            }
        }

        for ((atom, centre), sides) in group().zip(sides.chunks(tiles.len())) {
            let mut share = Sums::default();
            for (element, run) in runs {
                share += fan(atom, centre, *element, run).spread(isa, &sides[run.clone()], &mut sums[run.clone()]);
            }
            shares.push((atom, share));
        }
        each_image()
            .zip(&mut shares)
            .for_each(|((image, _), (_, share))| *share += sums[image / WIDTH].of(image % WIDTH));
        shares
    }

    /// Whether an image of `source` comes after an atom, from which it lies along a vector.
    fn follows(&self, source: u32, atom: u32, vector: impl Fn() -> Vector) -> bool {
        match self.places[source as usize].cmp(&self.places[atom as usize]) {
            Ordering::Equal => self.lattice.reciprocal.map(|row| dot(row, vector()).round()) > [0.0; 3],
            order => order.is_gt(),
        }
    }
}
