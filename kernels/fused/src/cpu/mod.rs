//! CPU kernels, each written once for every instruction set, beside a plain reference.
//!
//! Features are laid out as `[atom][component][channel]`. Channels are the SIMD lanes, and are
//! [padded](padded) with zeros to whole cache lines. Every sum runs in an order that the atom's own data
//! fixes, so an atom's result does not depend on which other atoms share a call.
//!
//! A kernel checks the sizes of its arguments and panics on a mismatch.

mod activation;
mod buffer;
pub mod cholesky;
mod convolution;
pub mod descriptor;
pub mod dispersion;
mod edges;
pub mod electrostatics;
pub mod elementwise;
pub mod ensemble;
mod exponential;
mod harmonics;
mod matmul;
pub mod overlaps;
pub mod point_charges;
mod polynomial;
mod real;
mod simd;
pub mod spline;
pub mod training;

pub use activation::{Activated, sigmoid, silu};
pub use buffer::{Buffer, HUGE_PAGE_BYTES, padded, prefer_huge_pages, return_free_memory};
pub use convolution::{Bundle, Coupling, Form, Path};
pub use edges::{EdgeGeometry, EdgeScratch, Edges, Pass};
pub use harmonics::Harmonics;
pub use matmul::{Matrix, Store};
pub use polynomial::Polynomial;
pub use real::Real;
pub use simd::{InstructionSet, Kernel, Loop, Vector, prefetch};
