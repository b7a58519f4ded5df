//! The uniform quintic B-spline that radial tables use.
//!
//! A point between two knots is a weighted sum of six consecutive rows of coefficients. Neighbouring
//! intervals share five of them, so a table holds one row a knot and has four continuous derivatives.

use super::Real;

/// Rows that one point reads.
pub const SUPPORT: usize = 6;

/// 120 times each row's weight, as coefficients of ascending powers of the fraction of the interval.
const POLYNOMIALS: [[f64; SUPPORT]; SUPPORT] = [
    [1.0, -5.0, 10.0, -10.0, 5.0, -1.0],
    [26.0, -50.0, 20.0, 20.0, -20.0, 5.0],
    [66.0, 0.0, -60.0, 0.0, 30.0, -10.0],
    [26.0, 50.0, 20.0, -20.0, -20.0, 10.0],
    [1.0, 5.0, 10.0, 10.0, 5.0, -5.0],
    [0.0, 0.0, 0.0, 0.0, 0.0, 1.0],
];

/// The weight of row `row` at `fraction` of an interval, and its derivative by the fraction.
#[inline(always)]
pub fn weight<T: Real>(row: usize, fraction: T) -> (T, T) {
    let (mut value, mut slope) = (T::from_f64(POLYNOMIALS[row][SUPPORT - 1] / 120.0), T::zero());
    for power in (0..SUPPORT - 1).rev() {
        slope = slope * fraction + value;
        value = value * fraction + T::from_f64(POLYNOMIALS[row][power] / 120.0);
    }
    (value, slope)
}
