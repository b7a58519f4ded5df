//! The segmented polynomials of equivariant networks, in the basis of e3nn and cuEquivariance.

mod contraction;
mod harmonics;
mod irreps;
mod products;

use mlipd_so3::{Coupled, NOISE};

pub use self::irreps::Irreps;
use crate::Path;

/// A path for each monomial: the segments `before`, those of its variables, and its component's, counted from `first`.
fn paths(coupled: &Coupled, scale: f64, before: &[usize], first: usize) -> Vec<Path> {
    let components = (first..).zip(&coupled.components);
    let monomials =
        components.flat_map(|(output, all)| all.iter().map(move |(factors, value)| (output, factors, value)));
    let kept = monomials.filter(|(.., value)| value.abs() > NOISE);
    kept.map(|(output, factors, value)| Path::new([before, factors, &[output]].concat(), [scale * value])).collect()
}
