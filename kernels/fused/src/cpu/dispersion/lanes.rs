//! The pieces that the kernels share, a register at a time.

use std::iter::StepBy;
use std::ops::Range;

use pulp::Simd;

use super::{Coefficient, Cutoff, RUN, Row, Scratch, Sums, Switch, Tile, TileSums, VALUES, WEIGHTS, WIDTH};
use crate::cpu::InstructionSet;
use crate::cpu::activation::exp;
use crate::cpu::electrostatics::VOIGT;
use crate::cpu::exponential::ln;
use crate::cpu::simd::{Kernel, Vector};

pub(super) type Lanes<S> = Vector<S, f64>;

/// A kernel with a result, for any number of lanes.
pub(super) trait Sweep: Sized {
    type Output: Default;

    /// It and all that it calls must be `#[inline(always)]`.
    fn sweep<S: Simd>(self, simd: S) -> Self::Output;

    fn run(self, isa: InstructionSet) -> Self::Output {
        let mut output = Self::Output::default();
        isa.run(Call(self, &mut output));
        output
    }
}

struct Call<'a, K: Sweep>(K, &'a mut K::Output);

impl<K: Sweep> Kernel for Call<'_, K> {
    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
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

impl Coefficient {
    /// C₆, and its derivatives by the origin's coordination number and by the points'.
    #[inline(always)]
    pub(super) fn at<S: Simd>(&self, simd: S, tile: &Tile<VALUES>, at: usize) -> [Lanes<S>; 3] {
        let (mut c6, mut own) = (Lanes::splat(simd, self.terms[0]), Lanes::splat(simd, self.slopes[0]));
        let mut other = Lanes::zero(simd);
        for index in (0..WEIGHTS).take(self.weights) {
            let (weight, factor) =
                (Lanes::read(simd, &tile.values[2 * index][at..]), c6.constant(self.terms[index + 1]));
            c6 = weight.mul_add(factor, c6);
            own = weight.mul_add(c6.constant(self.slopes[index + 1]), own);
            other = Lanes::read(simd, &tile.values[2 * index + 1][at..]).mul_add(factor, other);
        }
        [c6, own, other]
    }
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

impl Scratch {
    /// Finds the tiles that have a point within the cutoff. It returns their indices, and their rows.
    #[inline(always)]
    pub(super) fn reach<S: Simd, const N: usize>(
        &mut self,
        simd: S,
        (origin, cutoff): ([f64; 3], Cutoff),
        tiles: &[Tile<N>],
    ) -> (&[usize], &mut [[Row; 4]]) {
        assert!(tiles.len() <= RUN);
        let mut found = 0;
        for (index, tile) in tiles.iter().enumerate() {
            let mut squares = [0.0; WIDTH];
            for at in registers::<S>() {
                Separation::new(simd, origin, tile, at).square.write(&mut squares[at..]);
            }
            // A branch here would be hard to predict.
            (self.tiles[found], self.rows[found][0]) = (index, squares);
            found += usize::from(squares.iter().fold(false, |any, &square| any | (square < cutoff.limit)));
        }
        (&self.tiles[..found], &mut self.rows[..found])
    }
}

impl TileSums {
    /// The other end of [`Running::pull`].
    #[inline(always)]
    pub(super) fn pull<S: Simd>(
        &mut self,
        simd: S,
        at: usize,
        (vector, slope): ([Lanes<S>; 3], Lanes<S>),
        virials: bool,
    ) {
        let pull = [vector[0] * slope, vector[1] * slope, vector[2] * slope];
        for (row, pull) in self.force.iter_mut().zip(pull) {
            (Lanes::read(simd, &row[at..]) - pull).write(&mut row[at..]);
        }
        if virials {
            for (row, [a, b]) in self.virial.iter_mut().zip(VOIGT) {
                pull[a].mul_add(vector[b], Lanes::read(simd, &row[at..])).write(&mut row[at..]);
            }
        }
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

    /// Adds the pairs with some tiles at both ends. The first of a tile's rows has their slopes.
    #[inline(always)]
    pub fn pull_tiles<const N: usize>(
        &mut self,
        simd: S,
        origin: [f64; 3],
        (reached, rows): (&[usize], &[[Row; 4]]),
        (tiles, sums, virials): (&[Tile<N>], &mut [TileSums], bool),
    ) {
        for (&index, [slopes, ..]) in reached.iter().zip(rows) {
            let (tile, sums) = (&tiles[index], &mut sums[index]);
            for at in registers::<S>() {
                let (vector, slope) =
                    (Separation::new(simd, origin, tile, at).vector, Lanes::read(simd, &slopes[at..]));
                self.pull(vector, slope);
                sums.pull(simd, at, (vector, slope), virials);
            }
        }
    }

    #[inline(always)]
    pub fn total(self) -> Sums {
        let mut sums = Sums { energy: self.energy.sum(), by_count: self.by_count.sum(), ..Sums::default() };
        for (sum, lanes) in sums.force.iter_mut().zip(self.force) {
            *sum = 2.0 * lanes.sum();
        }
        for (sum, lanes) in sums.virial.iter_mut().zip(self.virial) {
            *sum = lanes.sum();
        }
        sums
    }
}
