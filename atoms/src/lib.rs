//! Structures, neighbour lists, structure files, and the [`Potential`] trait that every model implements.
//!
//! Lengths are in Å and energies in eV. Cell vectors are rows. Stress is (1/V) dE/dε with
//! V = |det cell|, in the order xx yy zz yz xz xy, so tension is positive.

pub mod element;
pub mod extxyz;
mod neighbours;
mod potential;
mod structure;
pub mod vector;

pub use neighbours::{Neighbour, NeighbourError, NeighbourList, estimate_edges};
pub use potential::{Card, CardError, DeviceError, Potential, Precision, Prediction, System};
pub use structure::{Cell, Structure, StructureError};
