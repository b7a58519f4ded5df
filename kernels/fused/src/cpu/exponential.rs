//! Exponentials and logarithms with no branch or call, so that they vectorise. The error is a few units in the last
//! place.

use std::f64::consts::LN_2;

use super::Real;
use super::activation::exp;

/// eˣ for x ≤ 0. It is zero where it is far below the precision, so that no product of a few is denormal and slow.
#[inline(always)]
pub(super) fn decay<T: Real>(x: T) -> T {
    let least = T::from_f64(if size_of::<T>() == 4 { -23.0 } else { -50.0 });
    let value = exp(x);
    if x < least { T::zero() } else { value }
}

/// ln x for a positive normal number: x = 2ⁿ m, and ln m = 2 artanh((m − 1) / (m + 1)) as a series.
#[inline(always)]
pub(super) fn ln<T: Real>(x: T) -> T {
    let (n, m) = x.split();
    let ratio = (m - T::one()) / (m + T::one());
    let terms = if size_of::<T>() == 4 { 5 } else { 11 };
    let mut series = T::from_f64(2.0 / f64::from(2 * terms - 1));
    for k in (0..terms - 1).rev() {
        series = series.mul_add(ratio * ratio, T::from_f64(2.0 / f64::from(2 * k + 1)));
    }
    n.mul_add(T::from_f64(LN_2), series * ratio)
}
