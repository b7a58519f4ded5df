//! GPU kernels in CubeCL, and the devices that run them.
//!
//! A kernel is specialised for one place in one model: shapes, coupling constants and monomials are compiled in, so
//! its sums stay in registers. Nothing in it depends on the batch. A cube takes one atom, and its units take the
//! channels. Each number has one writer and each sum a fixed order, so there are no atomics.

// CubeCL's macro has no `+=` for some of its types, and no iterators.
#![allow(clippy::assign_op_pattern)]

mod activation;
mod atomwise;
mod batch;
mod convolution;
mod device;
mod forces;
mod harmonics;
mod kernel;
mod layout;
mod matmul;
mod polynomial;
mod task;

pub use activation::Function;
pub use atomwise::{Action, Step};
pub use convolution::{Convolution, Pass, Path};
pub use device::{Buffer, Device, DeviceFault, Launch, Pending, Runtime, Session, cuda, wgpu};
pub use forces::Forces;
pub use kernel::{Access, Kernel, Operation};
pub use layout::{Edge, Input, Interval, Lookup, View, bucket};
pub use matmul::Product;
pub use polynomial::Polynomial;
