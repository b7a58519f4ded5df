//! Functions of the distance r between two atoms.

use super::{Activation, Weights};

/// `envelope(r) × basis(transform(r))`
#[derive(Debug, Clone)]
pub struct RadialBasis {
    /// Makes the basis depend on the two elements.
    pub transform: Option<Transform>,
    /// Each element's covalent radius, if there is a transform. R is the sum of two.
    pub radii: Vec<f64>,
    /// The functions.
    pub basis: Basis,
    /// Takes them to zero at the cutoff.
    pub envelope: Envelope,
}

/// A change of the distance by the pair's radii R.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub enum Transform {
    /// `1 / (1 + a sᵠ / (1 + s^(q − p)))` with s = 2r / R (Witt and others, J. Chem. Phys. 159, 164101, 2023).
    Agnesi { a: f64, p: f64, q: f64 },
    /// Blends from the constant 3R/4 to r with a tanh, which is centred halfway to 4R/3.
    Soft { steepness: f64 },
    /// `r + (1 − tanh(s + a sᵇ)) / 2` with s = 4r / R: what MACE called Soft before 2025.
    SoftShift { a: f64, b: f64 },
}

/// A family of functions of x. Its weights are one row, with a column for each function.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub enum Basis {
    /// `prefactor × sin(frequency × x) / x`
    Bessel { frequencies: Weights, prefactor: f64 },
    /// `exp(exponent × (x − centre)²)`
    Gaussian { centres: Weights, exponent: f64 },
    /// T₁(x) to Tₙ(x)
    Chebyshev { count: usize },
}

impl Basis {
    /// The number of functions.
    pub fn count(&self) -> usize {
        match *self {
            Self::Bessel { frequencies: weights, .. } | Self::Gaussian { centres: weights, .. } => weights.columns,
            Self::Chebyshev { count } => count,
        }
    }
}

/// A factor that falls from 1 to 0 at the cutoff.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub enum Envelope {
    /// The polynomial of DimeNet (Gasteiger and others, ICLR 2020).
    Polynomial { power: f64 },
    /// 1 up to `start`, then X-PLOR's switching function. Its second derivative jumps at `start`.
    Xplor { start: f64 },
}

/// One dense layer of a radial network.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct RadialLayer {
    pub weights: Weights,
    pub activation: Option<Activation>,
}

/// The screened nuclear repulsion of Ziegler, Biersack and Littmark, shared equally by the two atoms.
///
/// `coulomb Z₁Z₂ / r × Σ c exp(−d r / a)` with `a = length / (Z₁^exponent + Z₂^exponent)`, times a polynomial
/// envelope that ends at the sum of the covalent radii.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Zbl {
    pub coulomb: f64,
    /// (c, d)
    pub screening: [(f64, f64); 4],
    pub length: f64,
    pub exponent: f64,
    pub envelope_power: f64,
    /// For each element.
    pub radii: Vec<f64>,
}
