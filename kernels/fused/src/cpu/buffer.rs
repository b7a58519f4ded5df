//! Arrays that start on a cache line, so that no vector load straddles two, and their dealings with the system.
#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut};

use super::Real;

const LINE_BYTES: usize = 64;

/// On x86-64, and on Arm with pages of 4 kB.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;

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
        let bytes = len * size_of::<T>();
        let alignment = if bytes >= HUGE_PAGE_BYTES / 2 { HUGE_PAGE_BYTES } else { LINE_BYTES };
        let mut storage = vec![T::zero(); (bytes.next_multiple_of(alignment) + alignment) / size_of::<T>()];
        let start = storage.as_ptr().addr().wrapping_neg() % alignment / size_of::<T>();
        if alignment == HUGE_PAGE_BYTES {
            prefer_huge_pages(&mut storage[start..][..bytes.next_multiple_of(alignment) / size_of::<T>()]);
        }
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

/// Gathers from small pages miss the address cache, and each fresh one is a fault.
pub fn prefer_huge_pages<T>(memory: &mut [T]) {
    #[cfg(target_os = "linux")]
    // SAFETY: the range is ours, and this advice leaves its contents alone. A refusal is harmless.
    unsafe {
        libc::madvise(memory.as_mut_ptr().cast(), size_of_val(memory), libc::MADV_HUGEPAGE);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = memory;
}

/// Hands freed memory back to the system. glibc keeps what lies below anything still in use, and up to 64 MB at the
/// top of each thread's heap. That top is trimmed only when a large block is freed there, so each thread must call.
pub fn return_free_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let _turn = TURN.lock();
        // SAFETY: these have no preconditions, and take the allocator's locks.
        unsafe {
            // Once one is set glibc adapts neither, so both are left where it would take them under load.
            libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
            libc::mallopt(libc::M_TRIM_THRESHOLD, 0);
            drop(std::hint::black_box(Vec::<u8>::with_capacity(100 << 10)));
            libc::mallopt(libc::M_TRIM_THRESHOLD, 64 << 20);
            libc::malloc_trim(0);
        }
    }
}
