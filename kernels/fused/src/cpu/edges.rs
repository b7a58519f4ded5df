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

/// Edges, ready for convolutions in one direction.
pub struct Edges<'a, T> {
    pub(super) isa: InstructionSet,
    pub(super) pass: Pass,
    pub(super) geometry: EdgeGeometry<'a, T>,
    /// One more than the largest neighbour.
    pub(super) gathered_atoms: usize,
    pub(super) harmonic_count: usize,
    /// Each has `table_width` columns or more.
    pub(super) knots: Vec<Knot<'a, T>>,
    pub(super) table_width: usize,
    pub(super) scratch: &'a mut EdgeScratch<T>,
}

impl<'a, T: Real> Edges<'a, T> {
    /// Takes one knot for each edge, in a table of `table_width` columns.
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
        let blocks = count.div_ceil(BLOCK);
        scratch.harmonics.reuse(blocks * harmonics.count() * pass.parts() * BLOCK);
        if pass == Pass::Backward {
            scratch.gradients.reuse(count * 3 * padded::<T>(1)).fill(T::zero());
        }
        isa.run(Prepare { pass, directions: geometry.directions, harmonics, scratch });
        let gathered_atoms = geometry.neighbours.iter().max().map_or(0, |&last| last as usize + 1);
        Self { isa, pass, geometry, gathered_atoms, harmonic_count: harmonics.count(), knots, table_width, scratch }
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
    directions: &'a [[T; 3]],
    harmonics: &'a Harmonics<T>,
    scratch: &'a mut EdgeScratch<T>,
}

impl<T: Real> Kernel for Prepare<'_, T> {
    #[inline(always)]
    fn plain(self) {
        let harmonics = &mut self.scratch.harmonics;
        let outputs = harmonics.as_chunks_mut::<BLOCK>().0.chunks_exact_mut(self.harmonics.count() * self.pass.parts());
        for (directions, output) in self.directions.chunks(BLOCK).zip(outputs) {
            let [x, y, z] = transpose(directions);
            if self.pass == Pass::Forward {
                self.harmonics.evaluate(&[[x], [y], [z]], output);
                continue;
            }
            // The message came the other way, so its direction and tangents are the opposite ones.
            let mut frame = [[[T::zero(); BLOCK]; 3]; 3];
            for lane in 0..BLOCK {
                let direction = [x[lane], y[lane], z[lane]];
                let [first, second] = tangents(direction);
                for axis in 0..3 {
                    frame[axis][0][lane] = -direction[axis];
                    frame[axis][1][lane] = -first[axis];
                    frame[axis][2][lane] = -second[axis];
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

/// Up to a block of records, as one array of lanes a field. Lanes beyond the records are zero.
#[inline(always)]
fn transpose<T: Real, const N: usize>(records: &[[T; N]]) -> [Lanes<T>; N] {
    let mut fields = [[T::zero(); BLOCK]; N];
    for (lane, record) in records.iter().enumerate().take(BLOCK) {
        for n in 0..N {
            fields[n][lane] = record[n];
        }
    }
    fields
}

struct Reduce<'a, 'b, T> {
    edges: &'a Edges<'b, T>,
    output: &'a mut [[T; 3]],
}

impl<T: Real> Reduce<'_, '_, T> {
    #[inline(always)]
    fn add(&mut self, edge: usize, [along, first, second]: [T; 3]) {
        let EdgeGeometry { directions, lengths, .. } = self.edges.geometry;
        let (direction, inverse_length) = (directions[edge], T::from_f64(lengths[edge]).recip());
        let ([a, b], along) = (tangents(direction), along * self.edges.knots[edge].rate);
        for axis in 0..3 {
            self.output[edge][axis] += along * direction[axis] + (first * a[axis] + second * b[axis]) * inverse_length;
        }
    }
}

impl<T: Real> Kernel for Reduce<'_, '_, T> {
    fn plain(mut self) {
        let line = padded::<T>(1);
        for (edge, lanes) in self.edges.scratch.gradients.chunks(3 * line).enumerate() {
            self.add(edge, [0, 1, 2].map(|part| lanes[part * line..][..line].iter().copied().sum()));
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let line = padded::<T>(1);
        for (edge, lanes) in self.edges.scratch.gradients.chunks_exact(3 * line).enumerate() {
            let mut sums = [T::zero(); 3];
            for part in 0..3 {
                // The kernels of this instruction set add to the first vector of a line only.
                sums[part] = Vector::<S, T>::read(simd, &lanes[part * line..]).sum();
            }
            self.add(edge, sums);
        }
    }
}
