//! The term of Axilrod, Teller and Muto, as in equations 11 to 14 of the paper.
//!
//! With u the square of a side, a triangle has E = A₁ A₂ A₃ (1 + 3 cos cos cos) / (1 + 6 p₁ p₂ p₃), where
//! A = √C₆ / u^(3/2) and p = (radius² / u)^exponent. So every root and power belongs to a side, and triangles share
//! them: a [`Fan`] opens the sides from one origin, [`close`] sums over triangles for each side, and the fan spreads
//! those sums to the sides' ends.

use std::ops::Range;

use pulp::Simd;

use super::lanes::{Lanes, Running, Separation, Sweep, add_to, power, reciprocal, registers};
use super::{Coefficient, Cutoff, Row, Sums, Tile, TileSums, VALUES, WIDTH};
use crate::cpu::InstructionSet;

/// Each of a triangle's three sides gives this much of its energy to either end.
const SHARE: f64 = 1.0 / 6.0;

/// The sides from an origin to the points of a tile.
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(64))]
pub struct Side {
    square: Row,
    inverse: Row,
    amplitude: Row,
    power: Row,
    /// The sum of its triangles' energies.
    energy: Row,
    /// That of their slopes at a fixed amplitude.
    slope: Row,
    /// The slope of the amplitude's logarithm.
    rate: Row,
    /// That logarithm's derivative by C₆.
    by_c6: Row,
    /// If not, none of them counts and the rows mean nothing.
    open: bool,
}

impl Side {
    /// Leaves out the triangles that have the side to one point.
    pub fn remove(&mut self, lane: usize) {
        self.amplitude[lane] = 0.0;
    }

    /// Whether triangles with the side to one point count.
    pub fn has(&self, lane: usize) -> bool {
        self.open && self.amplitude[lane] != 0.0
    }
}

/// An origin, and points of one element.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Fan<'a> {
    pub cutoff: Cutoff,
    pub origin: [f64; 3],
    pub c6: Coefficient,
    pub radius: f64,
    pub exponent: f64,
    pub tiles: &'a [Tile<VALUES>],
}

impl Fan<'_> {
    /// Writes a side for each tile, with no triangles yet.
    pub fn open(&self, isa: InstructionSet, sides: &mut [Side]) {
        assert_eq!(sides.len(), self.tiles.len());
        Open(self, sides).run(isa);
    }

    /// Adds the sides' sums to those of their points, and returns the origin's.
    pub fn spread(&self, isa: InstructionSet, sides: &[Side], sums: &mut [TileSums]) -> Sums {
        assert!(sides.len() == self.tiles.len() && sums.len() == sides.len());
        Spread(self, sides, sums).run(isa)
    }
}

/// Adds the triangles of a first origin, its point `second`, and each point in some of its tiles.
///
/// `across` has the sides from the second point to those tiles. Energies are multiplied by `scale`.
pub fn close(
    isa: InstructionSet,
    (scale, exponent): (f64, f64),
    sides: &mut [Side],
    (second, tiles): (usize, Range<usize>),
    across: &mut [Side],
) {
    assert_eq!(tiles.len(), across.len());
    let (tile, lane) = (second / WIDTH, second % WIDTH);
    let Side { square, inverse, amplitude, power, .. } = &sides[tile];
    let base = [square[lane], inverse[lane], scale * amplitude[lane], power[lane]];
    let (energy, slope) = Close { base, exponent, sides: &mut sides[tiles], across }.run(isa);
    sides[tile].energy[lane] += energy;
    sides[tile].slope[lane] += slope;
}

struct Open<'a>(&'a Fan<'a>, &'a mut [Side]);

impl Sweep for Open<'_> {
    type Output = ();

    #[inline(always)]
    fn sweep<S: Simd>(self, simd: S) {
        let (Fan { cutoff, origin, c6, radius, exponent, tiles }, zero) = (*self.0, Lanes::zero(simd));
        for (tile, side) in tiles.iter().zip(&mut *self.1) {
            let mut counted = zero;
            for at in registers::<S>() {
                let (counts, square) = cutoff.select(Separation::new(simd, origin, tile, at).square);
                counts.write(&mut side.amplitude[at..]);
                square.write(&mut side.square[at..]);
                counted = counted + counts;
            }
            side.open = counted.sum() > 0.0;
        }
        for (tile, side) in tiles.iter().zip(&mut *self.1).filter(|(_, side)| side.open) {
            for at in registers::<S>() {
                let square = Lanes::read(simd, &side.square[at..]);
                let [c6, ..] = c6.at(simd, tile, at);
                let both = reciprocal(square * c6);
                let inverse = both * c6;
                let mut amplitude = (c6 * inverse).map(f64::sqrt) * inverse * Lanes::read(simd, &side.amplitude[at..]);
                let mut rate = inverse * zero.constant(-1.5);
                if let Some(switch) = cutoff.switch {
                    let distance = square.map(f64::sqrt);
                    let (factor, fall) = switch.at(distance, distance * inverse);
                    (amplitude, rate) = (amplitude * factor, fall.mul_add(reciprocal(factor), rate));
                }
                inverse.write(&mut side.inverse[at..]);
                amplitude.write(&mut side.amplitude[at..]);
                rate.write(&mut side.rate[at..]);
                (both * square * zero.constant(0.5)).write(&mut side.by_c6[at..]);
            }
            (side.energy, side.slope) = ([0.0; WIDTH], [0.0; WIDTH]);
        }
        for side in self.1.iter_mut().filter(|side| side.open) {
            for at in registers::<S>() {
                let ratio = Lanes::read(simd, &side.inverse[at..]) * zero.constant(radius * radius);
                power(ratio, exponent).write(&mut side.power[at..]);
            }
        }
    }
}

struct Close<'a> {
    /// The square, inverse, amplitude and power of the side that the triangles share.
    base: [f64; 4],
    exponent: f64,
    sides: &'a mut [Side],
    across: &'a mut [Side],
}

impl Sweep for Close<'_> {
    /// The shared side's energy and slope.
    type Output = (f64, f64);

    #[inline(always)]
    fn sweep<S: Simd>(self, simd: S) -> (f64, f64) {
        let ([square, inverse, amplitude, power], exponent) = (self.base, self.exponent);
        let (zero, u1) = (Lanes::zero(simd), Lanes::splat(simd, square));
        let (mut energies, mut slopes) = (zero, zero);
        for (b, c) in self.sides.iter_mut().zip(&mut *self.across).filter(|(b, c)| b.open & c.open) {
            for at in registers::<S>() {
                let powers = Lanes::read(simd, &b.power[at..]) * Lanes::read(simd, &c.power[at..]);
                let damping = reciprocal(powers.mul_add(zero.constant(6.0 * power), zero.constant(1.0)));
                let amplitudes = Lanes::read(simd, &b.amplitude[at..]) * Lanes::read(simd, &c.amplitude[at..]);
                let damped = amplitudes * zero.constant(amplitude) * damping;
                // By the law of cosines, 8 cos cos cos = l₁ l₂ l₃ / (u₁ u₂ u₃).
                let (u2, u3) = (Lanes::read(simd, &b.square[at..]), Lanes::read(simd, &c.square[at..]));
                let (v2, v3) = (Lanes::read(simd, &b.inverse[at..]), Lanes::read(simd, &c.inverse[at..]));
                let (l1, l2, l3) = (u2 + u3 - u1, u1 - (u2 - u3), u1 + (u2 - u3));
                let (m1, m2, m3) = (l2 * l3, l1 * l3, l1 * l2);
                let weight = damped * (v2 * v3 * zero.constant(0.375 * inverse));
                let angular = weight * (l1 * m1);
                let energy = damped + angular;
                // The part of a side's slope that is over its own square.
                let rate = damping.neg_mul_add(zero.constant(exponent), zero.constant(exponent));
                let common = energy * rate - angular;
                energies = energies + energy;
                slopes = weight.mul_add(m2 + m3 - m1, common.mul_add(zero.constant(inverse), slopes));
                let slope = common.mul_add(v2, Lanes::read(simd, &b.slope[at..]));
                weight.mul_add(m1 - (m2 - m3), slope).write(&mut b.slope[at..]);
                let slope = common.mul_add(v3, Lanes::read(simd, &c.slope[at..]));
                weight.mul_add(m1 + (m2 - m3), slope).write(&mut c.slope[at..]);
                add_to(simd, &mut b.energy[at..], energy);
                add_to(simd, &mut c.energy[at..], energy);
            }
        }
        (energies.sum(), slopes.sum())
    }
}

struct Spread<'a>(&'a Fan<'a>, &'a [Side], &'a mut [TileSums]);

impl Sweep for Spread<'_> {
    type Output = Sums;

    #[inline(always)]
    fn sweep<S: Simd>(self, simd: S) -> Sums {
        let (Fan { origin, c6, tiles, .. }, mut own) = (*self.0, Running::new(simd));
        for ((tile, side), sums) in tiles.iter().zip(self.1).zip(&mut *self.2).filter(|((_, side), _)| side.open) {
            for at in registers::<S>() {
                let energy = Lanes::read(simd, &side.energy[at..]);
                let by_c6 = energy * Lanes::read(simd, &side.by_c6[at..]);
                let [_, own_slope, slope] = c6.at(simd, tile, at);
                let share = energy * energy.constant(SHARE);
                own.energy = own.energy + share;
                own.by_count = by_c6.mul_add(own_slope, own.by_count);
                add_to(simd, &mut sums.energy[at..], share);
                add_to(simd, &mut sums.by_count[at..], by_c6 * slope);
                let slope = energy.mul_add(Lanes::read(simd, &side.rate[at..]), Lanes::read(simd, &side.slope[at..]));
                let vector = Separation::new(simd, origin, tile, at).vector;
                own.pull(vector, slope);
                sums.pull(simd, at, (vector, slope), true);
            }
        }
        own.total()
    }
}
