//! The engine's kernels, on plain arrays. Its names may change at any release: `mlipd-kernels` is the library.

// Index loops over small fixed arrays are what unrolls into registers.
#![allow(clippy::needless_range_loop)]

pub mod cpu;
#[cfg(feature = "gpu")]
pub mod gpu;
pub mod nesting;
