#![doc = include_str!("../../docs/kernels.md")]
// Index loops over small fixed arrays are what unrolls into registers.
#![allow(clippy::needless_range_loop)]

mod backend;
mod cpu;
mod equivariant;
mod error;
#[cfg(feature = "gpu")]
mod gpu;
mod polynomial;
mod segmented;
mod triangle;

pub use backend::KernelBackend;
pub use equivariant::Irreps;
pub use error::Error;
pub use polynomial::{DensePolynomial, DensePolynomialRecord, SparsePolynomial, SparsePolynomialRecord};
pub use segmented::{Index, Method, Operand, Options, Path, Product, SegmentedPolynomial};
pub use triangle::{Direction, TriangleUpdate, TriangleUpdateConfig, TriangleUpdateRecord};
