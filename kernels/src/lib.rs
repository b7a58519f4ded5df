//! Arithmetic on plain arrays. This is the only crate with `unsafe` code.

// Index loops over small fixed arrays are what unrolls into registers.
#![allow(clippy::needless_range_loop)]

pub mod cpu;
#[cfg(feature = "gpu")]
pub mod gpu;
pub mod harmonics;
pub mod nesting;
