//! The energy of pairs: −C₆ (s₆ f₆ / r⁶ + s₈ (C₈ / C₆) f₈ / r⁸).

use pulp::Simd;

use super::lanes::{Lanes, Running, Sweep, add_to, power, reciprocal, registers};
use super::{Coefficient, Cutoff, Run, Sums, TileSums, VALUES};
use crate::cpu::InstructionSet;

/// The fₙ of two elements.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub enum Damping {
    /// rⁿ / (rⁿ + radiusⁿ). Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456 (2011), equation 5.
    Rational { radius: f64 },
    /// 1 / (1 + 6 (radiusₙ / r)^(α + n − 6)), which is equation 4 of the paper of 2010.
    Zero { radii: [f64; 2], alpha: f64 },
}

/// The pairs of the origin with some points. The `scales` are s₆ and s₈ C₈ / C₆.
pub fn pairs(
    isa: InstructionSet,
    cutoff: Cutoff,
    (origin, c6): ([f64; 3], &Coefficient),
    (scales, damping): ([f64; 2], Damping),
    run: Run<VALUES, TileSums>,
) -> Sums {
    let scales = scales.map(|scale| -scale);
    match damping {
        Damping::Rational { radius } => {
            let form = Rational { scales, powers: [radius.powi(6), radius.powi(8)] };
            Pairs { cutoff, origin, c6, run, form }.run(isa)
        }
        Damping::Zero { radii, alpha } => {
            let inverse_squares = radii.map(|radius| (radius * radius).recip());
            Pairs { cutoff, origin, c6, run, form: Zero { scales, inverse_squares, alpha } }.run(isa)
        }
    }
}

trait Form: Copy {
    /// The energy for a C₆ of 1 and its slope, each times `counts`.
    fn at<S: Simd>(self, counts: Lanes<S>, square: Lanes<S>) -> (Lanes<S>, Lanes<S>);
}

#[derive(Clone, Copy)]
struct Rational {
    scales: [f64; 2],
    powers: [f64; 2],
}

impl Form for Rational {
    #[inline(always)]
    fn at<S: Simd>(self, counts: Lanes<S>, x: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
        let fourth = x * x;
        let sixth = fourth.mul_add(x, x.constant(self.powers[0]));
        let eighth = fourth.mul_add(fourth, x.constant(self.powers[1]));
        let both = counts * reciprocal(sixth * eighth);
        let (over6, over8) = (both * eighth, both * sixth);
        let (e6, e8) = (over6 * x.constant(self.scales[0]), over8 * x.constant(self.scales[1]));
        let slope = (e8 * over8).mul_add(x * x.constant(4.0 / 3.0), e6 * over6);
        (e6 + e8, slope * (fourth * x.constant(-3.0)))
    }
}

#[derive(Clone, Copy)]
struct Zero {
    scales: [f64; 2],
    inverse_squares: [f64; 2],
    alpha: f64,
}

impl Form for Zero {
    #[inline(always)]
    fn at<S: Simd>(self, counts: Lanes<S>, x: Lanes<S>) -> (Lanes<S>, Lanes<S>) {
        let (y6, y8) = (x * x.constant(self.inverse_squares[0]), x * x.constant(self.inverse_squares[1]));
        let (half, six) = (0.5 * self.alpha, x.constant(6.0));
        // Every published functional has this exponent.
        let (q6, q8) = if self.alpha == 14.0 {
            let (square6, square8) = (y6 * y6, y8 * y8);
            (square6 * square6 * (square6 * y6), square8 * square8 * (square8 * square8))
        } else {
            (power(y6, half), power(y8, half + 1.0))
        };
        let (both, inverse) = (reciprocal((q6 + six) * (q8 + six)), reciprocal(x));
        let (over6, over8) = (both * (q8 + six), both * (q6 + six));
        let sixth = inverse * inverse * (inverse * counts);
        let e6 = q6 * over6 * (sixth * x.constant(self.scales[0]));
        let e8 = q8 * over8 * (sixth * (inverse * x.constant(self.scales[1])));
        let rate6 = over6.mul_add(x.constant(6.0 * half), x.constant(-3.0));
        let rate8 = over8.mul_add(x.constant(6.0 * (half + 1.0)), x.constant(-4.0));
        (e6 + e8, e6.mul_add(rate6, e8 * rate8) * inverse)
    }
}

struct Pairs<'a, F> {
    cutoff: Cutoff,
    origin: [f64; 3],
    c6: &'a Coefficient,
    run: Run<'a, VALUES, TileSums>,
    form: F,
}

impl<F: Form> Sweep for Pairs<'_, F> {
    type Output = Sums;

    #[inline(always)]
    fn sweep<S: Simd>(self, simd: S) -> Sums {
        let Self { cutoff, origin, c6, run: Run { tiles, sums, virials, scratch }, form } = self;
        let (mut own, (reached, rows)) = (Running::new(simd), scratch.reach(simd, (origin, cutoff), tiles));
        for [squares, energies, slopes, _] in &mut *rows {
            for at in registers::<S>() {
                let (counts, square) = cutoff.select(Lanes::read(simd, &squares[at..]));
                let (energy, slope) = form.at(counts, square);
                energy.write(&mut energies[at..]);
                slope.write(&mut slopes[at..]);
            }
        }
        if let Some(switch) = cutoff.switch {
            for [squares, energies, slopes, _] in &mut *rows {
                for at in registers::<S>() {
                    let (_, square) = cutoff.select(Lanes::read(simd, &squares[at..]));
                    let (distance, energy) = (square.map(f64::sqrt), Lanes::read(simd, &energies[at..]));
                    let (factor, fall) = switch.at(distance, distance * reciprocal(square));
                    (energy * factor).write(&mut energies[at..]);
                    Lanes::read(simd, &slopes[at..]).mul_add(factor, energy * fall).write(&mut slopes[at..]);
                }
            }
        }
        for (&index, [pulls, energies, slopes, _]) in reached.iter().zip(&mut *rows) {
            let (tile, sums) = (&tiles[index], &mut sums[index]);
            for at in registers::<S>() {
                let ([c6, own_slope, slope], energy) = (c6.at(simd, tile, at), Lanes::read(simd, &energies[at..]));
                let half = energy * c6 * c6.constant(0.5);
                own.energy = own.energy + half;
                own.by_count = energy.mul_add(own_slope, own.by_count);
                add_to(simd, &mut sums.energy[at..], half);
                add_to(simd, &mut sums.by_count[at..], energy * slope);
                (Lanes::read(simd, &slopes[at..]) * c6).write(&mut pulls[at..]);
            }
        }
        own.pull_tiles(simd, origin, (reached, rows), (tiles, sums, virials));
        own.total()
    }
}
