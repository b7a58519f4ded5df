//! The sum of q (erfc(αr) / r − offset − slope × r) within a cutoff. The error of erfc is about 1e-15.

use std::f64::consts::{FRAC_2_SQRT_PI, PI};

use pulp::Simd;

use super::{Field, LANES, Sources, VOIGT};
use crate::cpu::InstructionSet;
use crate::cpu::exponential::decay;
use crate::cpu::simd::{Kernel, Vector};

/// exp(x²) erfc(x) in powers of 4 / (4 + x) − 0.7, through the Chebyshev points of that variable for x from 0 to 6.
const SCALED_ERFC: [f64; 16] = [
    0.289_722_116_323_463_84,
    1.102_417_933_417_428_7,
    2.304_457_533_239_541,
    3.949_853_005_216_174_7,
    5.556_895_690_535_364,
    6.344_934_037_767_254,
    5.707_748_957_843_052_5,
    3.769_997_346_333_253_2,
    1.465_164_741_453_839_8,
    -0.104_139_658_055_289_8,
    -0.507_867_131_036_875,
    -0.197_135_849_728_662_83,
    0.104_916_784_484_416_92,
    0.102_560_908_828_735_39,
    -0.016_924_703_957_003_937,
    -0.038_200_886_003_228_93,
];

/// What is made to vanish at the cutoff.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shift {
    /// The potential alone.
    Potential,
    /// Its derivative too.
    Force,
}

/// The pair function.
#[derive(Debug, Clone, Copy)]
pub struct Screened {
    alpha: f64,
    cutoff: f64,
    offset: f64,
    slope: f64,
}

/// Working memory: the sources within the cutoff of one point, which are a fifth or so of those offered.
#[derive(Debug, Default)]
pub struct Nearby {
    /// From the point.
    vectors: [Vec<f64>; 3],
    /// The charges, and then their potentials.
    values: Vec<f64>,
    /// The derivatives of those, over the distance.
    slopes: Vec<f64>,
}

/// erfc(αr) / r and its derivative.
fn unshifted(alpha: f64, r: f64) -> [f64; 2] {
    let value = libm::erfc(alpha * r) / r;
    [value, -(value + FRAC_2_SQRT_PI * alpha * (-(alpha * r).powi(2)).exp()) / r]
}

impl Screened {
    /// α is not negative, and the cutoff is positive.
    pub fn new(alpha: f64, cutoff: f64, shift: Shift) -> Self {
        let [value, slope] = unshifted(alpha, cutoff);
        let slope = if shift == Shift::Force { slope } else { 0.0 };
        Self { alpha, cutoff, offset: value - slope * cutoff, slope }
    }

    /// The constant that is taken off.
    pub fn offset(&self) -> f64 {
        self.offset
    }

    /// Its integral over the sphere of the cutoff, for a positive α.
    pub fn integral(&self) -> f64 {
        let Self { alpha, cutoff, offset, slope } = *self;
        let x = alpha * cutoff;
        let whole = libm::erf(x) + 2.0 * x * x * libm::erfc(x) - FRAC_2_SQRT_PI * x * (-x * x).exp();
        PI * (whole / (alpha * alpha) - cutoff.powi(3) * (4.0 / 3.0 * offset + slope * cutoff))
    }

    /// The field at each point of the sources whose square distance is below `limit`.
    pub fn sum(
        &self,
        isa: InstructionSet,
        (sources, limit): (Sources, f64),
        points: &[[f64; 3]],
        nearby: &mut Nearby,
        fields: &mut [Field],
    ) {
        sources.check();
        assert_eq!(points.len(), fields.len());
        isa.run(Sum { function: *self, sources, limit, points, nearby, fields });
    }

    /// The value, and the derivative over the distance.
    #[inline(always)]
    fn at(&self, square: f64) -> [f64; 2] {
        let r = square.sqrt();
        // One division serves for both quotients.
        let denominator = r.mul_add(0.25 * self.alpha, 1.0);
        let both = 1.0 / (r * denominator);
        let (inverse, t) = (both * denominator, both.mul_add(r, -0.7));
        // Four short chains keep the processor busier than one long one.
        let (second, mut chains) = (t * t, [0.0; 4]);
        for (power, chain) in chains.iter_mut().enumerate() {
            *chain = SCALED_ERFC[12 + power];
            for step in [8, 4, 0] {
                *chain = chain.mul_add(second * second, SCALED_ERFC[step + power]);
            }
        }
        let scaled = chains[3].mul_add(t, chains[2]).mul_add(second, chains[1].mul_add(t, chains[0])) * inverse;
        let gaussian = decay(-self.alpha * self.alpha * square);
        let slope = (gaussian * inverse).mul_add(scaled + FRAC_2_SQRT_PI * self.alpha, self.slope);
        [gaussian.mul_add(scaled, r.mul_add(-self.slope, -self.offset)), -slope * inverse]
    }
}

impl Nearby {
    /// Returns their number, with padding that lies on the point.
    #[inline(always)]
    fn collect(&mut self, sources: &Sources, limit: f64, point: [f64; 3]) -> usize {
        const RUN: usize = u64::BITS as usize;
        let (length, mut count) = (sources.charges.len(), 0);
        let [xs, ys, zs] = sources.coordinates;
        let [near_xs, near_ys, near_zs] = &mut self.vectors;
        let (xs, ys, zs, values) = (&xs[..length], &ys[..length], &zs[..length], &mut self.values[..length]);
        let (near_xs, near_ys, near_zs) = (&mut near_xs[..length], &mut near_ys[..length], &mut near_zs[..length]);
        for start in (0..length).step_by(RUN) {
            let (end, mut inside) = (length.min(start + RUN), 0u64);
            for (bit, ((x, y), z)) in xs[start..end].iter().zip(&ys[start..end]).zip(&zs[start..end]).enumerate() {
                let [x, y, z] = [x - point[0], y - point[1], z - point[2]];
                inside |= u64::from(x.mul_add(x, y.mul_add(y, z * z)) < limit) << bit;
            }
            while inside != 0 {
                let source = start + inside.trailing_zeros() as usize;
                let found = [xs[source] - point[0], ys[source] - point[1], zs[source] - point[2]];
                [near_xs[count], near_ys[count], near_zs[count]] = found;
                values[count] = sources.charges[source];
                (count, inside) = (count + 1, inside & (inside - 1));
            }
        }
        let padded = count.next_multiple_of(LANES);
        for place in count..padded {
            [near_xs[place], near_ys[place], near_zs[place]] = [0.0; 3];
        }
        padded
    }
}

struct Sum<'a> {
    function: Screened,
    sources: Sources<'a>,
    limit: f64,
    points: &'a [[f64; 3]],
    nearby: &'a mut Nearby,
    fields: &'a mut [Field],
}

impl Kernel for Sum<'_> {
    fn plain(self) {
        let Screened { alpha, offset, slope, .. } = self.function;
        for (&point, field) in self.points.iter().zip(self.fields) {
            *field = self.sources.field(point, self.limit, |r| {
                let whole = unshifted(alpha, r);
                [whole[0] - offset - slope * r, whole[1] - slope]
            });
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let Self { function, sources, limit, points, nearby, fields } = self;
        for array in nearby.vectors.iter_mut().chain([&mut nearby.values, &mut nearby.slopes]) {
            array.resize(array.len().max(sources.charges.len()), 0.0);
        }
        for (&point, field) in points.iter().zip(fields) {
            let count = nearby.collect(&sources, limit, point);
            let Nearby { vectors: [xs, ys, zs], values, slopes } = nearby;
            let (xs, ys, zs) = (&xs[..count], &ys[..count], &zs[..count]);
            let (values, slopes) = (&mut values[..count], &mut slopes[..count]);
            for ((((&x, &y), &z), value), slope) in xs.iter().zip(ys).zip(zs).zip(&mut *values).zip(&mut *slopes) {
                let (square, charge) = (x.mul_add(x, y.mul_add(y, z * z)), *value);
                let (square, charge) = if square < sources.least { (1.0, 0.0) } else { (square, charge) };
                let unit = function.at(square);
                (*value, *slope) = (charge * unit[0], charge * unit[1]);
            }
            let zero = Vector::<S, f64>::zero(simd);
            let (mut potential, mut gradient, mut virial) = (zero, [zero; 3], [zero; 6]);
            for at in (0..count).step_by(Vector::<S, f64>::LANES) {
                let vector =
                    [Vector::read(simd, &xs[at..]), Vector::read(simd, &ys[at..]), Vector::read(simd, &zs[at..])];
                let slope = Vector::read(simd, &slopes[at..]);
                let pull = [vector[0] * slope, vector[1] * slope, vector[2] * slope];
                potential = potential + Vector::read(simd, &values[at..]);
                gradient = [gradient[0] - pull[0], gradient[1] - pull[1], gradient[2] - pull[2]];
                for (sum, [a, b]) in virial.iter_mut().zip(VOIGT) {
                    *sum = pull[a].mul_add(vector[b], *sum);
                }
            }
            field.potential = potential.sum();
            for (total, lanes) in field.gradient.iter_mut().zip(gradient).chain(field.virial.iter_mut().zip(virial)) {
                *total = lanes.sum();
            }
        }
    }
}
