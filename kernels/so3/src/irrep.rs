//! Irreducible representations of O(3).

use std::fmt;

/// Ordered as e3nn sorts them: by degree, odd before even.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Irrep {
    /// Its l.
    pub degree: usize,
    /// Whether an inversion leaves it alone.
    pub even: bool,
}

impl Irrep {
    /// `0e`
    pub const SCALAR: Self = Self { degree: 0, even: true };

    /// That of the spherical harmonics of a degree.
    pub fn harmonic(degree: usize) -> Self {
        Self { degree, even: degree.is_multiple_of(2) }
    }

    /// 2l + 1
    pub fn components(self) -> usize {
        2 * self.degree + 1
    }

    /// The irreps in the product of two, by rising degree.
    pub fn times(self, other: Self) -> impl Iterator<Item = Self> {
        let degrees = self.degree.abs_diff(other.degree)..=self.degree + other.degree;
        degrees.map(move |degree| Self { degree, even: self.even == other.even })
    }

    /// Reads text like `128x0e+64x1o` as blocks of (multiplicity, irrep).
    pub fn blocks(text: &str) -> Option<Vec<(usize, Self)>> {
        let block = |block: &str| {
            let (count, irrep) = block.split_once('x').unwrap_or(("1", block));
            let (degree, parity) = irrep.trim().split_at_checked(irrep.trim().len().checked_sub(1)?)?;
            let (count, degree) = (count.trim().parse::<u16>().ok()?, degree.parse().ok()?);
            ["e", "o"].contains(&parity).then_some((count.into(), Self { degree, even: parity == "e" }))
        };
        text.split('+').map(block).collect()
    }
}

impl fmt::Display for Irrep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.degree, if self.even { 'e' } else { 'o' })
    }
}
