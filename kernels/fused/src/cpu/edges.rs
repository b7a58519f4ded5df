//! What all convolutions of one layer share: each edge's harmonics, knot and gradient.

use pulp::Simd;

use super::harmonics::{BLOCK, Lanes};
use super::simd::{Kernel, Vector};
use super::spline::{Knot, TERMS};
use super::{Buffer, Harmonics, InstructionSet, Real, padded};

/// The edges of some consecutive central atoms.
#[derive(Debug, Clone, Copy)]
pub struct EdgeGeometry<'a, T> {
    /// Centre `n` owns the edges from `offsets[n]` to `offsets[n + 1]`.
    pub offsets: &'a [usize],
    /// Each edge's other atom, as a row of the gathered features.
    pub neighbours: &'a [u32],
    /// The unit vector from the centre to the neighbour.
    pub directions: &'a [[T; 3]],
    /// The distance.
    pub lengths: &'a [f64],
}

/// Which way the messages go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// The centres receive, and gather their neighbours' features.
    Forward,
    /// The centres sent, and gather their neighbours' gradients. Every pair is listed from both ends, so
    /// this visits each message once, and nothing is scattered.
    Backward,
}

impl Pass {
    /// Numbers kept for each harmonic: the value, and going backward two tangent derivatives.
    pub(super) const fn parts(self) -> usize {
        match self {
            Self::Forward => 1,
            Self::Backward => 3,
        }
    }
}

/// Memory that one thread reuses from one [`Edges`] to the next.
#[derive(Debug, Default)]
pub struct EdgeScratch<T> {
    /// `[block][harmonic][part][lane]`
    pub(super) harmonics: Buffer<T>,
    /// `[edge][t, tangent, tangent][lane]`: dE along each, not yet summed over the lanes.
    pub(super) gradients: Buffer<T>,
    /// The coupling matrices of one centre's edges.
    pub(super) matrices: Buffer<T>,
}

/// What a kernel needs of one edge.
#[derive(Clone, Copy)]
pub(super) struct Edge<T> {
    /// Of its knot.
    pub interval: *const T,
    pub t: T,
    /// From the receiver of its message to the sender.
    pub direction: [T; 3],
    pub centre: u32,
    pub neighbour: u32,
}

/// Edges, ready for convolutions in one direction.
pub struct Edges<'a, T> {
    pub(super) isa: InstructionSet,
    pub(super) pass: Pass,
    pub(super) geometry: EdgeGeometry<'a, T>,
    /// Going forward they are in the geometry's order. Going backward no sum stays in a register from one to the
    /// next, so they are in the table's order, and each interval is brought into the cache once.
    pub(super) list: Vec<Edge<T>>,
    /// For each of the list, its place in the geometry and among the knots.
    origins: Vec<u32>,
    /// Going forward, the intervals that the edges read, mostly once each.
    pub(super) intervals: Vec<*const T>,
    /// One more than the largest neighbour.
    pub(super) gathered_atoms: usize,
    pub(super) harmonic_count: usize,
    /// Each has `table_width` columns or more.
    knots: Vec<Knot<'a, T>>,
    pub(super) table_width: usize,
    pub(super) scratch: &'a mut EdgeScratch<T>,
}

impl<'a, T: Real> Edges<'a, T> {
    /// Takes one knot for each edge, in a table of `table_width` columns that is laid out for the instruction set.
    pub fn new(
        (isa, pass): (InstructionSet, Pass),
        geometry: EdgeGeometry<'a, T>,
        harmonics: &Harmonics<T>,
        (knots, table_width): (Vec<Knot<'a, T>>, usize),
        scratch: &'a mut EdgeScratch<T>,
    ) -> Self {
        let count = geometry.neighbours.len();
        assert!(geometry.offsets.is_sorted() && geometry.offsets.first() == Some(&0));
        assert!(geometry.offsets.last() == Some(&count) && geometry.directions.len() == count);
        assert!(table_width == padded::<T>(table_width) && knots.len() == count);
        assert!(knots.iter().all(|knot| knot.interval.len() >= table_width * TERMS));
        let (list, origins) = list(pass, geometry, &knots);
        scratch.harmonics.reuse(count.div_ceil(BLOCK) * harmonics.count() * pass.parts() * BLOCK);
        if pass == Pass::Backward {
            scratch.gradients.reuse(count * 3 * isa.lanes::<T>()).fill(T::zero());
        }
        isa.run(Prepare { pass, list: &list, harmonics, scratch });
        let gathered_atoms = geometry.neighbours.iter().max().map_or(0, |&last| last as usize + 1);
        let harmonic_count = harmonics.count();
        let intervals = if pass == Pass::Forward { intervals(&knots) } else { Vec::new() };
        Self {
            isa,
            pass,
            geometry,
            list,
            origins,
            intervals,
            gathered_atoms,
            harmonic_count,
            knots,
            table_width,
            scratch,
        }
    }

    /// One column's value for an edge of the list, and its derivative by t.
    pub(super) fn radial(&self, edge: usize, column: usize) -> [T; 2] {
        self.knots[self.origins[edge] as usize].evaluate(self.isa.lanes::<T>(), column)
    }

    pub(super) fn centres(&self) -> usize {
        self.geometry.offsets.len() - 1
    }

    /// Where one part of one harmonic of an edge lies.
    #[inline(always)]
    pub(super) fn harmonic_index(&self, edge: usize, index: usize, part: usize) -> usize {
        ((edge / BLOCK * self.harmonic_count + index) * self.pass.parts() + part) * BLOCK + edge % BLOCK
    }

    /// Adds what the backward convolutions found to dE/dv of each edge, where v runs from centre to neighbour.
    pub fn add_gradients(&self, output: &mut [[T; 3]]) {
        assert!(self.pass == Pass::Backward && output.len() == self.knots.len());
        self.isa.run(Reduce { edges: self, output });
    }
}

/// The edges in the order of a pass, and where each was. A centre's own come in an order that no other centre changes.
fn list<T: Real>(pass: Pass, geometry: EdgeGeometry<T>, knots: &[Knot<T>]) -> (Vec<Edge<T>>, Vec<u32>) {
    let EdgeGeometry { offsets, neighbours, directions, .. } = geometry;
    let count = u32::try_from(knots.len()).expect("a tile is small");
    let mut centres = Vec::with_capacity(knots.len());
    offsets[1..].iter().zip(0u32..).for_each(|(&end, centre)| centres.resize(end, centre));
    let (sign, origins) = match pass {
        Pass::Forward => (T::one(), Vec::from_iter(0..count)),
        Pass::Backward => (-T::one(), by_rank(knots)),
    };
    let edge = |&origin: &u32| {
        let (origin, Knot { interval, t, .. }) = (origin as usize, knots[origin as usize]);
        let (direction, interval) = (directions[origin].map(|x| sign * x), interval.as_ptr());
        Edge { interval, t, direction, centre: centres[origin], neighbour: neighbours[origin] }
    };
    (origins.iter().map(edge).collect(), origins)
}

/// The places of some knots, in a stable order of their ranks.
fn by_rank<T>(knots: &[Knot<T>]) -> Vec<u32> {
    // Only the first of each run is sorted.
    let (mut starts, mut count) = (vec![0; knots.len() + 1], 0);
    for (place, knot) in knots.iter().enumerate() {
        starts[count] = u64::from(knot.rank) << 32 | place as u64;
        count += usize::from(place == 0 || knots[place - 1].rank != knot.rank);
    }
    starts[..count].sort_unstable();
    let mut places = Vec::with_capacity(knots.len());
    for &start in &starts[..count] {
        let run = knots[start as u32 as usize..].iter().take_while(|knot| knot.rank == (start >> 32) as u32);
        places.extend(run.zip(start as u32..).map(|(_, place)| place));
    }
    places
}

/// The interval of each knot whose rank is not remembered.
fn intervals<T>(knots: &[Knot<T>]) -> Vec<*const T> {
    const REMEMBERED: usize = 1024;
    let mut remembered = [u32::MAX; REMEMBERED];
    let is_new = |knot: &&Knot<T>| {
        let hash = knot.rank.wrapping_mul(0x9e37_79b9) >> (u32::BITS - REMEMBERED.ilog2());
        std::mem::replace(&mut remembered[hash as usize], knot.rank) != knot.rank
    };
    let mut intervals = Vec::with_capacity(knots.len().min(REMEMBERED));
    intervals.extend(knots.iter().filter(is_new).map(|knot| knot.interval.as_ptr()));
    intervals
}

/// Two unit vectors normal to `n` and each other (Duff and others, JCGT 6, 1, 2017).
#[inline(always)]
fn tangents<T: Real>([x, y, z]: [T; 3]) -> [[T; 3]; 2] {
    let sign = T::one().copysign(z);
    let a = -(sign + z).recip();
    let b = x * y * a;
    [[T::one() + sign * x * x * a, sign * b, -sign * x], [b, sign + y * y * a, -y]]
}

struct Prepare<'a, T> {
    pass: Pass,
    list: &'a [Edge<T>],
    harmonics: &'a Harmonics<T>,
    scratch: &'a mut EdgeScratch<T>,
}

impl<T: Real> Kernel for Prepare<'_, T> {
    #[inline(always)]
    fn plain(self) {
        let harmonics = &mut self.scratch.harmonics;
        let outputs = harmonics.as_chunks_mut::<BLOCK>().0.chunks_exact_mut(self.harmonics.count() * self.pass.parts());
        for (edges, output) in self.list.chunks(BLOCK).zip(outputs) {
            let [x, y, z] = directions(edges);
            if self.pass == Pass::Forward {
                self.harmonics.evaluate(&[[x], [y], [z]], output);
                continue;
            }
            let mut frame = [[[T::zero(); BLOCK]; 3]; 3];
            for lane in 0..BLOCK {
                let direction = [x[lane], y[lane], z[lane]];
                let [first, second] = tangents(direction);
                for axis in 0..3 {
                    frame[axis][0][lane] = direction[axis];
                    frame[axis][1][lane] = first[axis];
                    frame[axis][2][lane] = second[axis];
                }
            }
            self.harmonics.evaluate(&frame, output);
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(self, _: S) {
        self.plain();
    }
}

/// Of up to a block of edges, as one array of lanes an axis. Lanes beyond the edges are zero.
#[inline(always)]
fn directions<T: Real>(edges: &[Edge<T>]) -> [Lanes<T>; 3] {
    let mut axes = [[T::zero(); BLOCK]; 3];
    for (lane, edge) in edges.iter().enumerate().take(BLOCK) {
        for axis in 0..3 {
            axes[axis][lane] = edge.direction[axis];
        }
    }
    axes
}

struct Reduce<'a, 'b, T> {
    edges: &'a Edges<'b, T>,
    output: &'a mut [[T; 3]],
}

impl<T: Real> Kernel for Reduce<'_, '_, T> {
    fn plain(self) {
        self.simd(pulp::Scalar);
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let (Edges { list, origins, knots, geometry, scratch, .. }, lanes) = (self.edges, Vector::<S, T>::LANES);
        let blocks = list.chunks(BLOCK).zip(origins.chunks(BLOCK)).zip(scratch.gradients.chunks(BLOCK * 3 * lanes));
        for ((edges, origins), gradients) in blocks {
            let (mut sums, mut rates, mut lengths) = ([[T::zero(); BLOCK]; 3], [T::zero(); BLOCK], [T::one(); BLOCK]);
            for (lane, (parts, &origin)) in gradients.chunks_exact(3 * lanes).zip(origins).enumerate() {
                for part in 0..3 {
                    sums[part][lane] = Vector::<S, T>::read(simd, &parts[part * lanes..]).sum();
                }
                rates[lane] = knots[origin as usize].rate;
                lengths[lane] = T::from_f64(geometry.lengths[origin as usize]);
            }
            let mut vectors = directions(edges);
            for lane in 0..BLOCK {
                let n = [vectors[0][lane], vectors[1][lane], vectors[2][lane]];
                let ([a, b], along, inverse) = (tangents(n), sums[0][lane] * rates[lane], lengths[lane].recip());
                for axis in 0..3 {
                    vectors[axis][lane] =
                        along * n[axis] + (sums[1][lane] * a[axis] + sums[2][lane] * b[axis]) * inverse;
                }
            }
            // The message came the other way.
            for (lane, &origin) in origins.iter().enumerate() {
                for axis in 0..3 {
                    self.output[origin as usize][axis] -= vectors[axis][lane];
                }
            }
        }
    }
}
