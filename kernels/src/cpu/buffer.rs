//! Arrays that start on a cache line, so that no vector load straddles two.

use std::ops::{Deref, DerefMut};

use super::Real;

const LINE_BYTES: usize = 64;

/// A channel count rounded up to whole cache lines, which is whole vectors on every instruction set.
pub const fn padded<T>(channels: usize) -> usize {
    channels.next_multiple_of(LINE_BYTES / size_of::<T>())
}

/// An aligned array.
#[derive(Debug, Default)]
pub struct Buffer<T> {
    storage: Vec<T>,
    start: usize,
    len: usize,
}

impl<T: Real> Buffer<T> {
    /// `len` zeros.
    pub fn zeros(len: usize) -> Self {
        let storage = vec![T::zero(); len + padded::<T>(1)];
        let start = storage.as_ptr().addr().wrapping_neg() % LINE_BYTES / size_of::<T>();
        Self { storage, start, len }
    }

    /// Makes the length `len`, keeping the memory if there is enough. The contents are then arbitrary.
    pub fn reuse(&mut self, len: usize) -> &mut [T] {
        if self.start + len > self.storage.len() {
            // Freed first, so that the two are never held at once.
            *self = Self::default();
            *self = Self::zeros(len);
        }
        self.len = len;
        self
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.storage[self.start..self.start + self.len]
    }
}

impl<T> DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.storage[self.start..self.start + self.len]
    }
}
