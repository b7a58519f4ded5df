//! The constants of the real spherical harmonics.
//!
//! The basis is e3nn's: y is the polar axis, m runs from −l to l, there is no Condon-Shortley sign, and
//! Σₘ Yₗₘ² = 2l + 1. Yₗₘ is a polynomial Qₗₘ in y, from Legendre's recurrence, times the real (m ≥ 0) or
//! imaginary (m < 0) part of (z + ix)^|m|.

/// (a, b) of `Qₗₘ = a y Qₗ₋₁,ₘ − b Qₗ₋₂,ₘ`, for 0 ≤ m ≤ l. For l = m, Qₗₘ = a.
pub fn recurrence(degree: usize, order: usize) -> (f64, f64) {
    let (l, m) = (degree as f64, order as f64);
    if degree == order {
        let factor = |n: usize| if n == 1 { 3f64.sqrt() } else { ((2 * n + 1) as f64 / (2 * n) as f64).sqrt() };
        return ((1..=order).map(factor).product(), 0.0);
    }
    let a = ((4.0 * l * l - 1.0) / (l * l - m * m)).sqrt();
    (a, a * (((l - 1.0).powi(2) - m * m) / (4.0 * (l - 1.0).powi(2) - 1.0)).sqrt())
}
