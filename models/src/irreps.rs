//! Irreducible representations of O(3) and their coupling constants, in e3nn's conventions.

use std::fmt;

use crate::program::{MAX_DEGREE, Parameter, at_most};
use crate::{ImportError, Result};

/// Ordered as e3nn sorts them: by degree, odd before even.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Irrep {
    pub degree: usize,
    pub even: bool,
}

/// Blocks of (multiplicity, irrep).
pub(crate) type Irreps = Vec<(usize, Irrep)>;

impl Irrep {
    pub const SCALAR: Self = Self { degree: 0, even: true };

    pub fn new(degree: usize, even: bool) -> Result<Self> {
        Ok(Self { degree: at_most(MAX_DEGREE, degree, "as a degree")?, even })
    }

    pub fn components(self) -> usize {
        2 * self.degree + 1
    }

    /// The irreps in the product of two.
    pub fn times(self, other: Self) -> impl Iterator<Item = Self> {
        let degrees = self.degree.abs_diff(other.degree)..=self.degree + other.degree;
        degrees.map(move |degree| Self { degree, even: self.even == other.even })
    }
}

impl fmt::Display for Irrep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.degree, if self.even { 'e' } else { 'o' })
    }
}

/// Reads text like `128x0e+64x1o`.
pub(crate) fn parse(text: &str) -> Result<Irreps> {
    let block = |block: &str| {
        let (count, irrep) = block.split_once('x').unwrap_or(("1", block));
        let (degree, parity) = irrep.trim().split_at_checked(irrep.trim().len().checked_sub(1)?)?;
        let (count, degree) = (count.trim().parse::<u16>().ok()?, degree.parse().ok()?);
        ["e", "o"].contains(&parity).then(|| Ok((count.into(), Irrep::new(degree, parity == "e")?)))
    };
    let irreps: Option<Result<Irreps>> = text.split('+').map(block).collect();
    irreps.ok_or_else(|| ImportError::Malformed(format!("{text:?} is not a list of irreps")))?
}

/// `factor` times the Wigner 3j symbol of three degrees, row-major.
///
/// Its sign differs between e3nn releases, so it is taken from the checkpoint, which `stored` looks up by
/// e3nn's name for it. Those with a scalar are not stored, and are the normalised identity.
pub(crate) fn coupling(
    degrees: [usize; 3],
    factor: f64,
    stored: impl FnOnce(&str) -> Result<Parameter>,
) -> Result<Vec<f64>> {
    let [l1, l2, l3] = degrees;
    if l3 < l1.abs_diff(l2) || l3 > l1 + l2 {
        return Err(ImportError::Malformed(format!("the degrees {degrees:?} do not couple")));
    }
    if degrees.contains(&0) {
        let size = 2 * l1.max(l2) + 1;
        let diagonal = factor / (size as f64).sqrt();
        return Ok((0..size * size).map(|n| if n / size == n % size { diagonal } else { 0.0 }).collect());
    }
    let symbol = stored(&format!("_w3j_{l1}_{l2}_{l3}"))?;
    if symbol.shape != degrees.map(|l| 2 * l + 1) {
        return Err(ImportError::Malformed(format!("{} has the shape {:?}", symbol.name, symbol.shape)));
    }
    Ok(symbol.values.iter().map(|value| factor * value).collect())
}
