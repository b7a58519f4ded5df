//! Making a large result, whose memory is first touched by the thread that is about to fill it.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use mlipd_fused::cpu::{HUGE_PAGE_BYTES, Real, Vector, prefer_huge_pages};
use pulp::Simd;
use rayon::prelude::*;

/// An array of parts with these lengths. `fill` gets room of its own to work in, a part's number and the part, zeroed.
pub(super) fn in_parts<T: Real, S: Default>(
    lengths: &[usize],
    fill: impl Fn(&mut S, usize, &mut [T]) + Sync,
) -> Vec<T> {
    // SAFETY: each part is zeroed whole, before it is taken as numbers.
    unsafe {
        in_fresh_parts(lengths, |room, number, part| {
            part.fill(MaybeUninit::new(T::zero()));
            fill(room, number, &mut *(std::ptr::from_mut(part) as *mut [T]));
        })
    }
}

/// The same, with parts that hold nothing yet.
///
/// # Safety
/// `fill` must write all of its part.
pub(super) unsafe fn in_fresh_parts<T: Real, S: Default>(
    lengths: &[usize],
    fill: impl Fn(&mut S, usize, &mut [MaybeUninit<T>]) + Sync,
) -> Vec<T> {
    let total = lengths.iter().sum();
    let mut array = Vec::<T>::with_capacity(total);
    let mut rest = &mut array.spare_capacity_mut()[..total];
    if let Some(aligned) = rest.get_mut(rest.as_ptr().align_offset(HUGE_PAGE_BYTES)..) {
        prefer_huge_pages(aligned);
    }
    let parts = Vec::from_iter(lengths.iter().map(|&length| rest.split_off_mut(..length).expect("they add up")));
    parts.into_par_iter().enumerate().for_each_init(S::default, |room, (number, part)| {
        fill(room, number, part);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has it. It lets other threads see what was streamed.
        unsafe {
            std::arch::x86_64::_mm_sfence()
        };
    });
    // SAFETY: the parts cover this length, and the caller vouches for each.
    unsafe { array.set_len(total) };
    array
}

/// Writes a vector to the start of a fresh part. Where it can, it goes past the cache, which spares reading the old contents.
#[inline(always)]
pub(super) fn stream<S: Simd, T: Real>(vector: Vector<S, T>, into: &mut [MaybeUninit<T>]) {
    let into = into[..Vector::<S, T>::LANES].as_mut_ptr().cast::<T>();
    #[cfg(target_arch = "x86_64")]
    if size_of_val(&vector) >= 16 && into.addr().is_multiple_of(16) {
        use std::arch::x86_64::{__m128i, _mm_setzero_si128, _mm_stream_si128};
        // SAFETY: the pieces hold the widest vector, `into` has room for this one and is aligned, and a fence follows.
        return unsafe {
            let mut pieces = [_mm_setzero_si128(); 4];
            vector.store(pieces.as_mut_ptr().cast());
            for piece in 0..size_of_val(&vector) / 16 {
                _mm_stream_si128(into.cast::<__m128i>().add(piece), pieces[piece]);
            }
        };
    }
    // SAFETY: the slice has been cut to a vector's length.
    unsafe { vector.store(into) }
}

/// `total` cut into lengths of `most`, and a rest.
pub(super) fn cut(total: usize, most: usize) -> Vec<usize> {
    (0..total).step_by(most).map(|start| most.min(total - start)).collect()
}
