//! Functions of the distance r between two atoms.

use serde::{Deserialize, Serialize};

use super::{Activation, Weights};

/// `basis(transform(r))`, and the envelope that goes with it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RadialBasis {
    /// Makes the basis depend on the two elements.
    pub transform: Option<Transform>,
    /// Each element's covalent radius, if there is a transform. R is the sum of two.
    pub radii: Vec<f64>,
    /// The functions.
    pub basis: Basis,
    /// Takes them to zero at the cutoff.
    pub envelope: Envelope,
    /// Whether the envelope multiplies the networks' outputs, and not their inputs.
    pub envelope_last: bool,
}

/// A change of the distance by the pair's radii R.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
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
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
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
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Envelope {
    /// The polynomial of DimeNet (Gasteiger and others, ICLR 2020).
    Polynomial { power: f64 },
    /// 1 up to `start`, then X-PLOR's switching function. Its second derivative jumps at `start`.
    Xplor { start: f64 },
}

/// Dense layers on the radial basis.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    /// The first reads the basis.
    pub layers: Vec<RadialLayer>,
    /// What the first layer also reads of the centre and of the neighbour. It is then no function of r alone, and
    /// differs between the two directions of a pair.
    pub ends: Option<[End; 2]>,
}

/// `embedding × weights` is added to the sums of a network's first layer.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct End {
    /// One row for each element.
    pub embedding: Weights,
    /// Its rows of the layer.
    pub weights: Weights,
}

impl From<Vec<RadialLayer>> for Network {
    fn from(layers: Vec<RadialLayer>) -> Self {
        Self { layers, ends: None }
    }
}

impl Network {
    /// How many functions it gives.
    pub fn outputs(&self) -> usize {
        self.layers.last().map_or(0, |layer| layer.weights.columns)
    }
}

/// `activation(norm(input × weights + bias))`
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct RadialLayer {
    pub weights: Weights,
    /// One row.
    pub bias: Option<Weights>,
    pub norm: Option<LayerNorm>,
    pub activation: Option<Activation>,
}

impl RadialLayer {
    /// With no bias and no normalisation.
    pub(crate) fn new(weights: Weights, activation: Option<Activation>) -> Self {
        Self { weights, bias: None, norm: None, activation }
    }
}

/// `gain × (x − mean) / √(variance + epsilon) + bias` over a layer's outputs (Ba, Kiros and Hinton, 2016).
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct LayerNorm {
    /// One row, as is the bias.
    pub gain: Weights,
    pub bias: Weights,
    pub epsilon: f64,
}

/// The screened nuclear repulsion of Ziegler, Biersack and Littmark, shared equally by the two atoms.
///
/// `coulomb Z₁Z₂ / r × Σ c exp(−d r / a)` with `a = length / (Z₁^exponent + Z₂^exponent)`, times a polynomial
/// envelope that ends at the sum of the covalent radii.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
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
