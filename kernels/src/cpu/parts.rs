//! Making a large result, whose memory is first touched by the thread that is about to fill it.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use mlipd_fused::cpu::{Real, prefer_huge_pages};
use rayon::prelude::*;

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// An array of parts with these lengths. `fill` gets room of its own to work in, a part's number and the part, zeroed.
pub(super) fn in_parts<T: Real, S: Default>(
    lengths: &[usize],
    fill: impl Fn(&mut S, usize, &mut [T]) + Sync,
) -> Vec<T> {
    let total = lengths.iter().sum();
    let mut array = Vec::<T>::with_capacity(total);
    let mut rest = &mut array.spare_capacity_mut()[..total];
    if let Some(aligned) = rest.get_mut(rest.as_ptr().align_offset(HUGE_PAGE_BYTES)..) {
        prefer_huge_pages(aligned);
    }
    let parts = Vec::from_iter(lengths.iter().map(|&length| rest.split_off_mut(..length).expect("they add up")));
    parts.into_par_iter().enumerate().for_each_init(S::default, |room, (number, part)| {
        part.fill(MaybeUninit::new(T::zero()));
        // SAFETY: every entry has just been written.
        fill(room, number, unsafe { &mut *(std::ptr::from_mut(part) as *mut [T]) });
    });
    // SAFETY: the parts cover this length, and each has been written.
    unsafe { array.set_len(total) };
    array
}

/// `total` cut into lengths of `most`, and a rest.
pub(super) fn cut(total: usize, most: usize) -> Vec<usize> {
    (0..total).step_by(most).map(|start| most.min(total - start)).collect()
}
