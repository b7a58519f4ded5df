//! Coordination numbers, to which a pair adds 1 / (1 + exp(−16 (bond / r − 1))). That is equation 15 of the paper.

use std::f64::consts::{LN_2, LOG2_E};

use pulp::Simd;

use super::lanes::{Lanes, Running, Sweep, add_to, reciprocal, registers};
use super::{Cutoff, Row, Run, Sums, TileSums};
use crate::cpu::InstructionSet;
use crate::cpu::real::Lanes as _;

const STEEPNESS: f64 = 16.0;

/// What some points add to the origin's coordination number, as it does to theirs.
pub fn count(isa: InstructionSet, cutoff: Cutoff, origin: [f64; 3], bond: f64, run: Run<0, Row>) -> f64 {
    Counts(Bonds { cutoff, origin, bond }, run).run(isa)
}

/// The forces and the virial that come through coordination numbers.
///
/// `by_count` is the energy's derivative by the origin's, and a tile's values are those by its points'.
pub fn count_gradient(
    isa: InstructionSet,
    cutoff: Cutoff,
    (origin, by_count): ([f64; 3], f64),
    bond: f64,
    run: Run<1, TileSums>,
) -> Sums {
    Gradients(Bonds { cutoff, origin, bond }, run, by_count).run(isa)
}

#[derive(Clone, Copy)]
struct Bonds {
    cutoff: Cutoff,
    origin: [f64; 3],
    bond: f64,
}

impl Bonds {
    /// From the squares of the distances to rows for [`Self::at`].
    #[inline(always)]
    fn prepare<S: Simd>(self, simd: S, rows: &mut [[Row; 4]]) {
        for [distances, inverses, factors, _] in &mut *rows {
            for at in registers::<S>() {
                let (counts, square) = self.cutoff.select(Lanes::read(simd, &distances[at..]));
                let distance = square.map(f64::sqrt);
                counts.write(&mut factors[at..]);
                distance.write(&mut distances[at..]);
                (distance * reciprocal(square)).write(&mut inverses[at..]);
            }
        }
        for [_, inverses, _, counts] in rows {
            for at in registers::<S>() {
                let x = Lanes::read(simd, &inverses[at..]);
                sigmoid(x.mul_add(x.constant(STEEPNESS * self.bond), x.constant(-STEEPNESS))).write(&mut counts[at..]);
            }
        }
    }

    /// The count and its slope.
    #[inline(always)]
    fn at<S: Simd>(self, simd: S, [distances, inverses, factors, counts]: &[Row; 4], at: usize) -> [Lanes<S>; 2] {
        let (whole, inverse) = (Lanes::read(simd, &counts[at..]), Lanes::read(simd, &inverses[at..]));
        let count = whole * Lanes::read(simd, &factors[at..]);
        let cube = inverse * inverse * (inverse * whole.constant(-0.5 * STEEPNESS * self.bond));
        let slope = count.neg_mul_add(whole, count) * cube;
        let Some(switch) = self.cutoff.switch else { return [count, slope] };
        let (factor, fall) = switch.at(Lanes::read(simd, &distances[at..]), inverse);
        [count * factor, slope.mul_add(factor, count * fall)]
    }
}

struct Counts<'a>(Bonds, Run<'a, 0, Row>);

impl Sweep for Counts<'_> {
    type Output = f64;

    #[inline(always)]
    fn sweep<S: Simd>(self, simd: S) -> f64 {
        let (Self(bonds, Run { tiles, sums, scratch, .. }), mut own) = (self, Lanes::zero(simd));
        let (reached, rows) = scratch.reach(simd, (bonds.origin, bonds.cutoff), tiles);
        bonds.prepare(simd, rows);
        for (&tile, rows) in reached.iter().zip(&*rows) {
            for at in registers::<S>() {
                let [count, _] = bonds.at(simd, rows, at);
                own = own + count;
                add_to(simd, &mut sums[tile][at..], count);
            }
        }
        own.sum()
    }
}

struct Gradients<'a>(Bonds, Run<'a, 1, TileSums>, f64);

impl Sweep for Gradients<'_> {
    type Output = Sums;

    #[inline(always)]
    fn sweep<S: Simd>(self, simd: S) -> Sums {
        let (Self(bonds, Run { tiles, sums, virials, scratch }, by_count), mut own) = (self, Running::new(simd));
        let (reached, rows) = scratch.reach(simd, (bonds.origin, bonds.cutoff), tiles);
        bonds.prepare(simd, rows);
        for (&tile, rows) in reached.iter().zip(&mut *rows) {
            for at in registers::<S>() {
                let [_, slope] = bonds.at(simd, rows, at);
                let both = Lanes::read(simd, &tiles[tile].values[0][at..]) + slope.constant(by_count);
                (slope * both).write(&mut rows[0][at..]);
            }
        }
        own.pull_tiles(simd, bonds.origin, (reached, rows), (tiles, sums, virials));
        own.total()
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
