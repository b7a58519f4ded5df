//! Structures, neighbour lists, and the [`Potential`] trait that every model implements.
//!
//! Lengths are in Å and energies in eV. Cell vectors are rows. Stress is (1/V) dE/dε with
//! V = |det cell|, in the order xx yy zz yz xz xy, so tension is positive.

mod card;
pub mod element;
mod embedding;
mod neighbours;
mod output;
mod potential;
mod structure;
mod sums;
pub mod vector;

pub use card::{Card, CardError, Precision};
pub use embedding::{Embedding, EmbeddingBlock};
pub use neighbours::{
    COINCIDENT, Graph, GraphSettings, Lattice, Neighbour, NeighbourError, NeighbourList, estimate_edges,
    mean_neighbours,
};
pub use output::{Array, Output, Outputs};
pub use potential::{DeviceError, Potential, Prediction, System};
pub use structure::{Cell, Condition, MAX_COORDINATE, Structure, StructureError, in_range};
pub use sums::{AtomEnergy, Sums, VOIGT};
