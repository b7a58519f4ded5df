//! Some charges as columns, and their distances from one site at a time.

use std::f64::consts::{LN_2, LOG2_E};

use pulp::Simd;

use super::Site;
use crate::cpu::real::Lanes;
use crate::cpu::simd::Vector;

/// The charges of a block: a multiple of [`TOGETHER`] vectors on every instruction set.
pub(super) const BLOCK: usize = 256;

/// The vectors whose exponentials advance in step. One alone would wait for each multiply-add of its series.
const TOGETHER: usize = 8;

/// e⁻ʷ stays above 2 to this power, so that no product with its square is denormal and slow.
const LEAST: f64 = -300.0;

/// Taylor's for 2ˣ. From −½ to ½, its error is a unit or two in the last place.
const SERIES: [f64; 13] = {
    let (mut terms, mut k) = ([1.0; 13], 1);
    while k < terms.len() {
        terms[k] = terms[k - 1] * LN_2 / k as f64;
        k += 1;
    }
    terms
};

#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Column(pub [f64; BLOCK]);

pub(super) const ZEROS: Column = Column([0.0; BLOCK]);

/// Some charges, padded with zeros at the place of the first.
pub(super) struct Block {
    coordinates: [Column; 3],
    charges: Column,
    /// With the padding.
    count: usize,
    /// 1 / d, w and e⁻ʷ for one site.
    inverses: Column,
    ws: Column,
    decays: Column,
}

/// A site and a vector of charges.
#[derive(Clone, Copy)]
pub(super) struct Pair<S: Simd> {
    pub charge: Vector<S, f64>,
    pub vector: [Vector<S, f64>; 3],
    pub inverse: Vector<S, f64>,
    pub w: Vector<S, f64>,
    pub decay: Vector<S, f64>,
}

#[inline(always)]
pub(super) fn splat<S: Simd>(simd: S, [x, y, z]: [f64; 3]) -> [Vector<S, f64>; 3] {
    [Vector::splat(simd, x), Vector::splat(simd, y), Vector::splat(simd, z)]
}

#[inline(always)]
pub(super) fn dot<S: Simd>(a: [Vector<S, f64>; 3], b: [Vector<S, f64>; 3]) -> Vector<S, f64> {
    a[0].mul_add(b[0], a[1].mul_add(b[1], a[2] * b[2]))
}

impl Block {
    pub const EMPTY: Self =
        Self { coordinates: [ZEROS; 3], charges: ZEROS, count: 0, inverses: ZEROS, ws: ZEROS, decays: ZEROS };

    /// Takes from one to [`BLOCK`] charges.
    #[inline(always)]
    pub fn fill<S: Simd>(&mut self, positions: &[[f64; 3]], charges: &[f64]) {
        self.count = charges.len().next_multiple_of(TOGETHER * Vector::<S, f64>::LANES);
        self.charges.0[..charges.len()].copy_from_slice(charges);
        self.charges.0[charges.len()..self.count].fill(0.0);
        for (axis, Column(column)) in self.coordinates.iter_mut().enumerate() {
            column.iter_mut().zip(positions).for_each(|(to, position)| *to = position[axis]);
            column[charges.len()..self.count].fill(positions[0][axis]);
        }
    }

    /// Where each run of so many vectors starts.
    #[inline(always)]
    pub fn starts<S: Simd>(&self, vectors: usize) -> impl Iterator<Item = usize> + use<S> {
        let step = vectors * Vector::<S, f64>::LANES;
        (0..self.count.min(BLOCK) / step).map(move |index| index * step)
    }

    /// Fills in the inverses, and the rest if there are shells.
    #[inline(always)]
    pub fn measure<S: Simd, const SHELLS: bool>(&mut self, simd: S, site: &Site) {
        let (lanes, [x, y, z], rate) = (Vector::<S, f64>::LANES, site.position, 0.5 / site.width);
        let [xs, ys, zs] = &self.coordinates;
        for at in 0..self.count.min(BLOCK) {
            let (x, y, z) = (x - xs.0[at], y - ys.0[at], z - zs.0[at]);
            let distance = x.mul_add(x, y.mul_add(y, z * z)).sqrt();
            (self.inverses.0[at], self.ws.0[at]) = (distance.recip(), distance * rate);
        }
        // Adding this leaves the rounded integer in the lowest bits.
        let shift = Vector::splat(simd, 1.5 * (1u64 << f64::SIGNIFICAND_BITS) as f64);
        for first in self.starts::<S>(TOGETHER).filter(|_| SHELLS) {
            let (ws, decays) =
                (&self.ws.0[first..][..TOGETHER * lanes], &mut self.decays.0[first..][..TOGETHER * lanes]);
            let (mut fractions, mut sums) = ([shift; TOGETHER], [shift.constant(SERIES[12]); TOGETHER]);
            for k in 0..TOGETHER {
                let power = (Vector::read(simd, &ws[k * lanes..]) * shift.constant(-LOG2_E)).map(
                    #[inline(always)]
                    |power| if power > LEAST { power } else { LEAST },
                );
                fractions[k] = power - ((power + shift) - shift);
                (power + shift).map(f64::power_of_two).write(&mut decays[k * lanes..]);
            }
            for &term in SERIES[..12].iter().rev() {
                for k in 0..TOGETHER {
                    sums[k] = sums[k].mul_add(fractions[k], shift.constant(term));
                }
            }
            for k in 0..TOGETHER {
                (sums[k] * Vector::read(simd, &decays[k * lanes..])).write(&mut decays[k * lanes..]);
            }
        }
    }

    /// For the site that was measured last.
    #[inline(always)]
    pub fn pair<S: Simd>(&self, simd: S, site: &Site, at: usize) -> Pair<S> {
        let mut vector = splat(simd, site.position);
        for (component, column) in vector.iter_mut().zip(&self.coordinates) {
            *component = *component - Vector::read(simd, &column.0[at..]);
        }
        Pair {
            charge: Vector::read(simd, &self.charges.0[at..]),
            vector,
            inverse: Vector::read(simd, &self.inverses.0[at..]),
            w: Vector::read(simd, &self.ws.0[at..]),
            decay: Vector::read(simd, &self.decays.0[at..]),
        }
    }
}

impl<S: Simd> Pair<S> {
    /// The factor in the shell's potential.
    #[inline(always)]
    pub fn shell(self) -> Vector<S, f64> {
        let one = self.w.constant(1.0);
        (one + self.w).neg_mul_add(self.decay * self.decay, one)
    }

    /// The factor in the damped field.
    #[inline(always)]
    pub fn damping(self) -> Vector<S, f64> {
        let (w, one) = (self.w, self.w.constant(1.0));
        w.mul_add(w.mul_add(w.constant(0.5), one), one).neg_mul_add(self.decay, one)
    }
}
