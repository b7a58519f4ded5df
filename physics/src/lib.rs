//! Potentials that are not a `Program`. They run on the CPU.

pub mod ani;
mod share;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No lock is held across work that could be left half done.
fn lock<V>(mutex: &Mutex<V>) -> MutexGuard<'_, V> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
