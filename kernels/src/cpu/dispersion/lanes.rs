//! The pieces that the kernels share, a register at a time.

use std::iter::StepBy;
use std::ops::Range;

use pulp::Simd;

use super::{Cutoff, REFERENCES, Row, Sums, Switch, Tile, WIDTH};
use crate::cpu::InstructionSet;
use crate::cpu::activation::exp;
use crate::cpu::exponential::ln;
use crate::cpu::simd::{Kernel, Vector};

pub(super) type Lanes<S> = Vector<S, f64>;

/// The pairs of axes in Voigt's order.
pub(super) const VOIGT: [[usize; 2]; 6] = [[0, 0], [1, 1], [2, 2], [1, 2], [0, 2], [0, 1]];

/// A kernel with a result, for any number of lanes.
pub(super) trait Sweep: Sized {
    type Output: Default;

    /// It and all that it calls must be `#[inline(always)]`.
    fn sweep<S: Simd>(&mut self, simd: S) -> Self::Output;

    fn run(self, isa: InstructionSet) -> Self::Output {
        let mut output = Self::Output::default();
        isa.run(Call(self, &mut output));
        output
    }
}

struct Call<'a, K: Sweep>(K, &'a mut K::Output);

impl<K: Sweep> Kernel for Call<'_, K> {
    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        *self.1 = self.0.sweep(simd);
    }

    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }
}

/// Where each register of a row starts.
#[inline(always)]
pub(super) fn registers<S: Simd>() -> StepBy<Range<usize>> {
    (0..WIDTH).step_by(Lanes::<S>::LANES)
}

#[inline(always)]
pub(super) fn add_to<S: Simd>(simd: S, row: &mut [f64], term: Lanes<S>) {
    (Lanes::read(simd, row) + term).write(row);
}

#[inline(always)]
pub(super) fn reciprocal<S: Simd>(x: Lanes<S>) -> Lanes<S> {
    x.map(f64::recip)
}

/// Of a positive number. It is zero below e⁻⁵⁰, and no more than e⁵⁰.
#[inline(always)]
pub(super) fn power<S: Simd>(x: Lanes<S>, exponent: f64) -> Lanes<S> {
    x.map(
        #[inline(always)]
        |x| {
            let logarithm = exponent * ln(x);
            let value = exp(logarithm);
            if logarithm < -50.0 { 0.0 } else { value }
        },
    )
}

/// The first of the terms, plus each of the others times its row.
#[inline(always)]
pub(super) fn mix<S: Simd>(simd: S, terms: &[f64; REFERENCES], rows: &[Row], at: usize) -> Lanes<S> {
    let mut sum = Lanes::splat(simd, terms[0]);
    for (&factor, row) in terms[1..].iter().zip(rows) {
        sum = Lanes::read(simd, &row[at..]).mul_add(sum.constant(factor), sum);
    }
    sum
}

/// From an origin to some points.
#[derive(Clone, Copy)]
pub(super) struct Separation<S: Simd> {
    pub vector: [Lanes<S>; 3],
    pub square: Lanes<S>,
}

impl<S: Simd> Separation<S> {
    #[inline(always)]
    pub fn new<const N: usize>(simd: S, origin: [f64; 3], tile: &Tile<N>, at: usize) -> Self {
        let x = Lanes::read(simd, &tile.coordinates[0][at..]) - Lanes::splat(simd, origin[0]);
        let y = Lanes::read(simd, &tile.coordinates[1][at..]) - Lanes::splat(simd, origin[1]);
        let z = Lanes::read(simd, &tile.coordinates[2][at..]) - Lanes::splat(simd, origin[2]);
        Self { vector: [x, y, z], square: x.mul_add(x, y.mul_add(y, z * z)) }
    }
}

impl Cutoff {
    /// 1 for the pairs that count and 0 for the others, and squares that are never zero.
    #[inline(always)]
    pub(super) fn select<S: Simd>(self, square: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
        let Self { least, limit, .. } = self;
        let counts = square.map(move |x| if (least <= x) & (x < limit) { 1.0 } else { 0.0 });
        (counts, square.map(move |x| if x > least { x } else { least }))
    }
}

impl Switch {
    /// The factor, which is positive, and its derivative by the square of the distance.
    #[inline(always)]
    pub(super) fn at<S: Simd>(self, distance: Lanes<S>, inverse: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
        let x = (distance.constant(self.end) - distance) * distance.constant(self.width.recip());
        let x = x.map(|x| if x < 1.0 { x } else { 1.0 }).map(|x| if x > 1e-20 { x } else { 1e-20 });
        let (square, hump) = (x * x, x.neg_mul_add(x, x));
        let factor = x.mul_add(x.constant(6.0), x.constant(-15.0)).mul_add(x, x.constant(10.0)) * (square * x);
        (factor, hump * hump * (inverse * x.constant(if self.exerts { -15.0 / self.width } else { 0.0 })))
    }
}

/// [`Sums`] in each lane, with half of the force.
pub(super) struct Running<S: Simd> {
    pub energy: Lanes<S>,
    pub by_count: Lanes<S>,
    force: [Lanes<S>; 3],
    virial: [Lanes<S>; 6],
}

impl<S: Simd> Running<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        let zero = Lanes::zero(simd);
        Self { energy: zero, by_count: zero, force: [zero; 3], virial: [zero; 6] }
    }

    /// Adds pairs along a vector, by whose square the energy has the slope.
    #[inline(always)]
    pub fn pull(&mut self, vector: [Lanes<S>; 3], slope: Lanes<S>) {
        let pull = [vector[0] * slope, vector[1] * slope, vector[2] * slope];
        for (sum, term) in self.force.iter_mut().zip(pull) {
            *sum = *sum + term;
        }
        for (sum, [a, b]) in self.virial.iter_mut().zip(VOIGT) {
            *sum = pull[a].mul_add(vector[b], *sum);
        }
    }

    /// The origin has the `share` of the energy.
    #[inline(always)]
    pub fn total(self, share: f64) -> Sums {
        let mut sums = Sums { energy: share * self.energy.sum(), by_count: self.by_count.sum(), ..Sums::default() };
        for (sum, lanes) in sums.force.iter_mut().zip(self.force) {
            *sum = 2.0 * lanes.sum();
        }
        for (sum, lanes) in sums.virial.iter_mut().zip(self.virial) {
            *sum = lanes.sum();
        }
        sums
    }
}
