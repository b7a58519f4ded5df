//! Irreducible representations of O(3) and their coupling constants, in e3nn's conventions.

pub(crate) use mlipd_so3::Irrep;

use crate::program::{MAX_DEGREE, Parameter, at_most};
use crate::{ImportError, Result};

/// Blocks of (multiplicity, irrep).
pub(crate) type Irreps = Vec<(usize, Irrep)>;

/// An irrep that is no larger than the executors take.
pub(crate) fn irrep(degree: usize, even: bool) -> Result<Irrep> {
    Ok(Irrep { degree: at_most(MAX_DEGREE, degree, "as a degree")?, even })
}

/// Reads text like `128x0e+64x1o`.
pub(crate) fn parse(text: &str) -> Result<Irreps> {
    let blocks =
        Irrep::blocks(text).ok_or_else(|| ImportError::Malformed(format!("{text:?} is not a list of irreps")))?;
    blocks.into_iter().map(|(count, Irrep { degree, even })| Ok((count, irrep(degree, even)?))).collect()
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
