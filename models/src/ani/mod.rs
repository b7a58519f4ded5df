//! ANI: an ensemble of small networks, one for each element, on a fixed descriptor of an atom's surroundings.
//!
//! Smith, Isayev and Roitberg, Chem. Sci. 8, 3192 (2017), with the conventions of TorchANI. An atom's energy is its
//! self energy plus the mean of the members' networks.

mod check;
mod files;
mod network;
mod neurochem;
mod text;

use mlipd_atoms::{Embedding, EmbeddingBlock};
use serde::{Deserialize, Serialize};

pub use self::neurochem::{is_info, read};
use crate::program::Parameter;

/// An ensemble, or one member of it. Lengths are in Å and energies in hartree, as in its files.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ani {
    /// The atomic number of each species. Their order is that of the descriptor's blocks.
    pub elements: Vec<u32>,
    /// Of the distance to a neighbour.
    pub radial: Gaussians,
    /// Of the mean distance to two neighbours.
    pub angular: Gaussians,
    /// The powers ζ of (1 + cos(θ − θₛ)) / 2.
    pub zetas: Vec<f64>,
    /// The angles θₛ, in radians.
    pub angles: Vec<f64>,
    /// For each species.
    pub self_energies: Vec<f64>,
    /// `[member][species][layer]`. CELU follows each layer but the last, which has one output.
    pub members: Vec<Vec<Vec<Layer>>>,
    /// The tensors of all layers.
    #[serde(skip)]
    pub parameters: Vec<Parameter>,
}

/// exp(−η (r − shift)²), for each η with each shift.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Gaussians {
    /// Neighbours count within this distance.
    pub cutoff: f64,
    /// In Å⁻².
    pub etas: Vec<f64>,
    /// The centres.
    pub shifts: Vec<f64>,
}

/// An affine map, as indices into [`Ani::parameters`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layer {
    /// `[outputs, inputs]`
    pub weights: usize,
    /// `[outputs]`
    pub biases: usize,
}

impl Ani {
    /// The α of CELU, which is z above zero and α (exp(z / α) − 1) below.
    pub const CELU_ALPHA: f64 = 0.1;

    /// The radius of its neighbour list.
    pub fn cutoff(&self) -> f64 {
        self.radial.cutoff.max(self.angular.cutoff)
    }

    /// The descriptor of an atom, in TorchANI's order.
    pub fn embedding(&self) -> Embedding {
        Embedding(vec![EmbeddingBlock { channels: self.descriptor_size(), degree: 0, even: true }])
    }

    fn descriptor_size(&self) -> usize {
        let [radial, angular] = [&self.radial, &self.angular].map(|set| set.etas.len() * set.shifts.len());
        let species = self.elements.len();
        species * radial + species * (species + 1) / 2 * angular * self.zetas.len() * self.angles.len()
    }
}
