//! Coordination numbers, to which a pair adds 1 / (1 + exp(−16 (bond / r − 1))). That is equation 15 of the paper.

use std::f64::consts::{LN_2, LOG2_E};

use pulp::Simd;

use super::lanes::{Lanes, Running, Separation, Sweep, reciprocal, registers};
use super::{Cutoff, Sums, Tile, WIDTH};
use crate::cpu::InstructionSet;
use crate::cpu::real::Lanes as _;

const STEEPNESS: f64 = 16.0;

/// The tiles that go through each step together. One long chain of roots and quotients would leave the processor idle.
const STRIP: usize = 8;

/// What the points add to the origin's coordination number.
pub fn count(isa: InstructionSet, cutoff: Cutoff, origin: [f64; 3], bond: f64, tiles: &[Tile<0>]) -> f64 {
    Counts { cutoff, origin, bond, tiles, by_count: 0.0 }.run(isa).energy
}

/// The force and the virial that come through coordination numbers.
///
/// `by_count` is the energy's derivative by the origin's, and a tile's values are those by its points'.
pub fn count_gradient(
    isa: InstructionSet,
    cutoff: Cutoff,
    (origin, by_count): ([f64; 3], f64),
    bond: f64,
    tiles: &[Tile<1>],
) -> Sums {
    Counts { cutoff, origin, bond, tiles, by_count }.run(isa)
}

/// For tiles without a value, it gives the count as the energy.
struct Counts<'a, const N: usize> {
    cutoff: Cutoff,
    origin: [f64; 3],
    bond: f64,
    tiles: &'a [Tile<N>],
    by_count: f64,
}

impl<const N: usize> Sweep for Counts<'_, N> {
    type Output = Sums;

    #[inline(always)]
    fn sweep<S: Simd>(&mut self, simd: S) -> Sums {
        let Self { cutoff, origin, bond, tiles, by_count } = *self;
        let (mut sums, one) = (Running::new(simd), Lanes::splat(simd, 1.0));
        let mut steps = [[[0.0; WIDTH]; 4]; STRIP];
        for strip in tiles.chunks(STRIP) {
            for (tile, [factors, distances, inverses, _]) in strip.iter().zip(&mut steps) {
                for at in registers::<S>() {
                    let (counts, square) = cutoff.select(Separation::new(simd, origin, tile, at).square);
                    let distance = square.map(f64::sqrt);
                    counts.write(&mut factors[at..]);
                    distance.write(&mut distances[at..]);
                    reciprocal(distance).write(&mut inverses[at..]);
                }
            }
            for [_, _, inverses, counts] in &mut steps[..strip.len()] {
                for at in registers::<S>() {
                    let inverse = Lanes::read(simd, &inverses[at..]);
                    let excess = inverse.mul_add(one.constant(STEEPNESS * bond), one.constant(-STEEPNESS));
                    sigmoid(excess).write(&mut counts[at..]);
                }
            }
            for (tile, [factors, distances, inverses, counts]) in strip.iter().zip(&steps) {
                for at in registers::<S>() {
                    let (whole, inverse) = (Lanes::read(simd, &counts[at..]), Lanes::read(simd, &inverses[at..]));
                    let mut count = whole * Lanes::read(simd, &factors[at..]);
                    let cube = inverse * inverse * (inverse * one.constant(-0.5 * STEEPNESS * bond));
                    let mut slope = count * (one - whole) * cube;
                    if let Some(switch) = cutoff.switch {
                        let (factor, fall) = switch.at(Lanes::read(simd, &distances[at..]), inverse);
                        (count, slope) = (count * factor, slope.mul_add(factor, count * fall));
                    }
                    match tile.values.first() {
                        None => sums.energy = sums.energy + count,
                        Some(others) => {
                            let both = Lanes::read(simd, &others[at..]) + one.constant(by_count);
                            sums.pull(Separation::new(simd, origin, tile, at).vector, slope * both);
                        }
                    }
                }
            }
        }
        sums.total(1.0)
    }
}

/// 1 / (1 + e⁻ˣ) for x from −16 on, to 1e-14 of its value.
///
/// With x = n ln 2 + r, Padé's approximant of degree 5 is eʳ = p(r) / p(−r). So one division serves for both.
#[inline(always)]
fn sigmoid<S: Simd>(x: Lanes<S>) -> Lanes<S> {
    // Beyond this it is 1.
    let x = x.map(|x| if x < 50.0 { x } else { 50.0 });
    // Adding this leaves the rounded integer in the lowest bits.
    let shift = x.constant(1.5 * (1u64 << 52) as f64);
    let shifted = x.mul_add(x.constant(LOG2_E), shift);
    let r = (shifted - shift).neg_mul_add(x.constant(LN_2), x);
    let square = r * r;
    let even = square.mul_add(x.constant(30.0), x.constant(3360.0)).mul_add(square, x.constant(30240.0));
    let odd = (square + x.constant(420.0)).mul_add(square, x.constant(15120.0));
    let above = odd.mul_add(r, even) * shifted.map(f64::power_of_two);
    above * reciprocal(above + odd.neg_mul_add(r, even))
}
