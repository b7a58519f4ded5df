//! Runs a [`Program`](mlipd_models::Program). An executor knows operations, never architectures.

pub mod cpu;
mod dual;
mod fold;
#[cfg(feature = "gpu")]
pub mod gpu;
mod harmonics;
pub mod learning;
mod per_kind;
mod radial;
mod reduce;
mod repulsion;
mod rows;
#[cfg(feature = "tensor")]
pub mod tensor;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No lock is held across work that could be left half done.
fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
