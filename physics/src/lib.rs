//! Potentials that are not a `Program`, and the terms that are added to a model. They run on the CPU.

pub mod ani;
pub mod coulomb;
pub mod d3;
pub mod emle;
mod search;
mod share;
pub mod terms;
mod units;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No lock is held across work that could be left half done.
fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
