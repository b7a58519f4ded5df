//! The three-body term. It visits each triangle once, from the corner that comes first in the search's order.
//!
//! A few close atoms go together, so that they share the work on the side that faces them.

use std::cmp::Ordering;
use std::ops::Range;

use mlipd_atoms::Lattice;
use mlipd_atoms::vector::{Vector, dot, subtract};
use mlipd_fused::cpu::dispersion::{Fan, RUN, Side, Sums, TileSums, VALUES, WIDTH, close};

use super::images::{Images, Shares};
use super::tables::Weights;
use super::{Job, ThreeBody, Totals};
use crate::search::{Neighbourhood, Search};
use crate::terms::Needs;
use crate::units::HARTREE;

/// The most atoms that go together.
const GROUP: usize = 8;

/// A small cell has smaller groups, so that threads have this many to share.
const GROUPS: usize = 4;

/// Below so many atoms, a molecule is done before a thread wakes.
const FEW: usize = 48;

/// The damping radius of a side is so many times that of zero damping.
const RADIUS_FACTOR: f64 = 4.0 / 3.0;

/// What an atom takes for each two of its neighbours, for each one, and for each one with each element.
const NANOSECONDS: [f64; 3] = [1.2, 150.0, 20.0];
const NEIGHBOUR_BYTES: f64 = 2048.0;

/// For some atoms, each with so many neighbours.
pub(super) fn needs(atoms: f64, elements: f64, neighbours: f64) -> Needs {
    let [two, one, element] = NANOSECONDS;
    // An atom alone in its group shares nothing.
    let nanoseconds = (atoms + GROUP as f64) * neighbours * (two * neighbours / 2.0 + one + element * elements);
    Needs { nanoseconds, thread_bytes: neighbours * NEIGHBOUR_BYTES, ..Needs::default() }
}

#[derive(Default)]
struct Scratch {
    images: Images<VALUES>,
    /// For each atom of the group, one for each tile.
    sides: Vec<Side>,
    /// From one image to a run of the others.
    across: Vec<Side>,
    sums: Vec<TileSums>,
    shares: Shares<Sums>,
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
    pub(super) fn triples(&self, term: ThreeBody, weights: &[Weights]) -> Totals<Sums> {
        let (structure, atoms) = (self.input.structure, weights.len());
        let lattice = Lattice::new(structure.cell());
        let (group, threads) = match lattice.dimensions {
            0 => (GROUP, if atoms < FEW { 1 } else { self.threads }),
            _ => (atoms.div_ceil(GROUPS).min(GROUP), self.threads),
        };
        let search = Search::with_blocks(structure, group);
        let triples = Triples { job: self, term, weights, lattice, places: search.places() };
        let mut totals = Totals::new(atoms);
        search.scatter(
            term.cutoff,
            threads,
            |scratch, near| triples.of_group(scratch, near),
            |shares| totals.add_shares(shares),
        );
        totals.atoms.iter().for_each(|&sums| totals.whole += sums);
        totals
    }
}

impl Triples<'_> {
    /// The shares that atoms have of a group's triangles.
    fn of_group(&self, scratch: &mut Scratch, near: &Neighbourhood) -> Vec<(u32, Sums)> {
        let (Scratch { images, sides, across, sums, shares }, job) = (scratch, self.job);
        images.fill(job, near, |_| true, |atom| self.weights[atom as usize].interleaved());
        let (Images { tiles, sources, runs }, isa) = (&*images, job.isa);
        let tiles = &tiles[..sources.len() / WIDTH];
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

        for (element, run) in runs {
            for (second, source) in each_image().take_while(|&(image, _)| image < run.end * WIDTH) {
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
                shares.add(source, fan.spread(isa, across, &mut sums[run]));
            }
        }

        for ((atom, centre), sides) in group().zip(sides.chunks(tiles.len())) {
            for (element, run) in runs {
                let fan = fan(atom, centre, *element, run);
                shares.add(atom, fan.spread(isa, &sides[run.clone()], &mut sums[run.clone()]));
            }
        }
        each_image().for_each(|(image, source)| shares.add(source, sums[image / WIDTH].of(image % WIDTH)));
        shares.take()
    }

    /// Whether an image of `source` comes after an atom, from which it lies along a vector.
    fn follows(&self, source: u32, atom: u32, vector: impl Fn() -> Vector) -> bool {
        match self.places[source as usize].cmp(&self.places[atom as usize]) {
            Ordering::Equal => self.lattice.reciprocal.map(|row| dot(row, vector()).round()) > [0.0; 3],
            order => order.is_gt(),
        }
    }
}
