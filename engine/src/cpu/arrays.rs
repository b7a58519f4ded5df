//! A tile's view of the slots during one phase.

use std::ops::Range;

use mlipd_fused::cpu::{Buffer, Real};

use super::slots::Slots;
use super::step::Step;

/// One tile's rows of each batch-wide slot that a phase writes. The others are empty.
type Own<'a, T> = Vec<&'a mut [T]>;

/// Divides the batch-wide slots that `steps` write among the tiles, and shares the rest.
pub(super) fn split<'a, T>(
    mut wide: &'a mut [T],
    slots: &Slots,
    steps: &[Step<T>],
    tiles: &[Range<usize>],
) -> (Vec<&'a [T]>, Vec<Own<'a, T>>) {
    let mut shared = Vec::with_capacity(slots.wide);
    let mut own: Vec<Own<T>> = tiles.iter().map(|_| Vec::with_capacity(slots.widths.len())).collect();
    let mut written = vec![false; slots.widths.len()];
    steps.iter().flat_map(|step| &step.writes).for_each(|&array| written[slots.of_arrays[array]] = true);
    let atoms = tiles.last().map_or(0, |tile| tile.end);
    for (width, written) in slots.widths.iter().zip(written).take(slots.wide) {
        let buffer = wide.split_off_mut(..atoms * width).unwrap_or_default();
        let (mut divided, whole): (&mut [T], &[T]) = if written { (buffer, &[]) } else { (&mut [], buffer) };
        for (tile, own) in tiles.iter().zip(&mut own) {
            own.push(divided.split_off_mut(..tile.len() * width).unwrap_or_default());
        }
        shared.push(whole);
    }
    (shared, own)
}

pub(super) struct Arrays<'a, T> {
    slots: &'a Slots,
    rows: Range<usize>,
    shared: &'a [&'a [T]],
    own: Own<'a, T>,
}

impl<'a, T: Real> Arrays<'a, T> {
    pub fn new(
        slots: &'a Slots,
        rows: Range<usize>,
        (shared, mut own): (&'a [&'a [T]], Own<'a, T>),
        local: &'a mut Buffer<T>,
    ) -> Self {
        let widths = &slots.widths[slots.wide..];
        let mut rest = local.reuse(rows.len() * widths.iter().sum::<usize>());
        own.extend(widths.iter().filter_map(|width| rest.split_off_mut(..rows.len() * width)));
        Self { slots, rows, shared, own }
    }

    /// The tile's rows of an array.
    pub fn rows(&self, array: usize) -> &[T] {
        let (slot, widths) = (self.slots.of_arrays[array], &self.slots.widths);
        match &*self.own[slot] {
            [] => &self.shared[slot][self.rows.start * widths[slot]..self.rows.end * widths[slot]],
            own => own,
        }
    }

    /// Every atom's row of an array that this phase does not write.
    pub fn whole(&self, array: usize) -> &[T] {
        self.shared[self.slots.of_arrays[array]]
    }

    /// Lends `work` the tile's rows of `arrays` to write, and the others to read.
    pub fn writing(&mut self, arrays: &[usize], work: impl FnOnce(&Self, &mut [&'a mut [T]])) {
        let slots = arrays.iter().map(|&array| self.slots.of_arrays[array]);
        let mut taken: Own<T> = slots.clone().map(|slot| std::mem::take(&mut self.own[slot])).collect();
        work(self, &mut taken);
        slots.zip(taken).for_each(|(slot, rows)| self.own[slot] = rows);
    }
}
