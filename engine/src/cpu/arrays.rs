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
    steps.iter().flat_map(|step| &step.writes).for_each(|&slot| written[slot] = true);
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
    widths: &'a [usize],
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
        Self { widths: &slots.widths, rows, shared, own }
    }

    /// The tile's rows of a slot.
    pub fn rows(&self, slot: usize) -> &[T] {
        match &*self.own[slot] {
            [] => &self.shared[slot][self.rows.start * self.widths[slot]..self.rows.end * self.widths[slot]],
            own => own,
        }
    }

    /// Every atom's row of a slot that this phase does not write.
    pub fn whole(&self, slot: usize) -> &[T] {
        self.shared[slot]
    }

    /// Lends `work` the tile's rows of `slots` to write, and the other slots to read.
    pub fn writing(&mut self, slots: &[usize], work: impl FnOnce(&Self, &mut [&'a mut [T]])) {
        let mut taken: Own<T> = slots.iter().map(|&slot| std::mem::take(&mut self.own[slot])).collect();
        work(self, &mut taken);
        slots.iter().zip(taken).for_each(|(&slot, rows)| self.own[slot] = rows);
    }
}
