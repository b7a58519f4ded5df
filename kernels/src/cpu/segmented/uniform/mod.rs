//! Terms of one mode, which is the SIMD lanes: `output[u] += coefficient × Π scalars × Π vectors[u]`.
//!
//! A row's inputs are copied into one array, where no vector straddles two lines of the cache and a factor is one
//! offset. Where no term has a mode, as in spherical harmonics, a [block](super::block) of rows takes its place.

mod kernel;
mod sum;

use std::mem::MaybeUninit;

use mlipd_fused::cpu::{Buffer, Real, padded};

use self::kernel::{Output, Sums};
use self::sum::Sum;
use super::block::{ROWS, scatter, turn};
use super::{Entry, Operands};
use crate::cpu::parts::{cut, in_fresh_parts};
use crate::segmented::Plan;
use crate::segmented::terms::{Array, Place, Term};

/// Of a larger output, little would be left in the caches for its reader.
const STREAMED_BYTES: usize = 16 << 20;

pub(crate) struct Program {
    /// Whether the lanes are rows.
    pub(super) across: bool,
    /// Where each input that is read lies in the array.
    starts: Vec<(usize, usize)>,
    /// Of the array, whose first number is 1.
    length: usize,
    sums: Vec<Sum>,
}

#[derive(Default)]
pub(super) struct Room<T> {
    values: Buffer<T>,
    /// Which row of each input those have.
    held: Vec<Option<usize>>,
    lanes: Buffer<T>,
}

impl Program {
    pub(super) fn new(plan: &Plan, terms: &[Term]) -> Self {
        let across = terms.iter().all(|term| term.extents.is_empty());
        let lanes = |array: Array| if across && !plan.shared.contains(&array) { ROWS } else { 1 };
        let (mut starts, mut length) = (vec![0; plan.sizes.0.len()], padded::<f32>(1));
        for &input in &plan.used {
            starts[input] = length;
            length += padded::<f32>(plan.sizes.0[input] * lanes(Array::Input(input)));
        }
        let locate = |place: &Place| {
            let start = if let Array::Input(input) = place.array { starts[input] } else { 0 };
            (start + place.offset * lanes(place.array), lanes(place.array) > 1 || place.strides == [1])
        };
        let alike = terms.chunk_by(|a, b| (&a.output, &a.extents) == (&b.output, &b.extents));
        let sums = alike.map(|terms| Sum::new(terms, locate)).collect();
        Self { across, starts: plan.used.iter().map(|&input| (input, starts[input])).collect(), length, sums }
    }

    pub(super) fn run<T: Real>(&self, operands: &Operands<T>, entries: &[Entry], room: &mut Room<T>, output: &mut [T]) {
        let (plan, mut lanes) = (&operands.job.plan, std::mem::take(&mut room.lanes));
        self.for_blocks(operands, entries, room, |block, run| {
            if self.across && !plan.shared.contains(&Array::Output) {
                lanes.reuse(plan.sizes.1 * ROWS).fill(T::zero());
                run(Output::Sums(&mut lanes));
                scatter(&lanes, block, output);
            } else {
                run(Output::Sums(&mut output[block[0].output..]));
            }
        });
        room.lanes = lanes;
    }

    /// A row for each row of the batch, in tasks of `rows`, if that is too large for the caches and can be streamed.
    #[allow(unsafe_code)]
    pub(super) fn streamed<T: Real>(&self, operands: &Operands<T>, rows: usize) -> Option<Vec<T>> {
        let (batch, size) = (operands.job.batch, operands.job.plan.sizes.1);
        let follows = |end: usize, sum: &Sum| {
            (sum.wide && sum.output == end && sum.lanes == padded::<T>(sum.lanes)).then_some(end + sum.lanes)
        };
        if batch * size * size_of::<T>() < STREAMED_BYTES || self.sums.iter().try_fold(0, follows) != Some(size) {
            return None;
        }
        let fill = |room: &mut Room<T>, task: usize, output: &mut [MaybeUninit<T>]| {
            let entries = Vec::from_iter(Entry::own(task * rows, output.len(), size));
            self.for_blocks(operands, &entries, room, |block, run| run(Output::Fresh(&mut output[block[0].output..])));
        };
        // SAFETY: the sums follow each other from the start of a row to its end, and each row has an entry.
        Some(unsafe { in_fresh_parts(&cut(batch * size, rows * size), fill) })
    }

    /// Takes in the inputs of each row or block in turn. `write` gets its entries, and what computes them.
    fn for_blocks<T: Real>(
        &self,
        operands: &Operands<T>,
        entries: &[Entry],
        room: &mut Room<T>,
        mut write: impl FnMut(&[Entry], &dyn Fn(Output<T>)),
    ) {
        // The kernel's check lets a block's lanes run on from a shared input too.
        let (plan, values) = (&operands.job.plan, room.values.reuse(self.length + ROWS));
        let (rows, mut ahead) = (if self.across { ROWS } else { 1 }, Vec::new());
        values[0] = T::one();
        room.held.resize(operands.inputs.len(), None);
        for (number, block) in entries.chunks(rows).enumerate() {
            ahead.clear();
            for &(input, start) in &self.starts {
                let (row, size) = (|entry: &Entry| operands.row(Array::Input(input), entry.row), plan.sizes.0[input]);
                if self.across && !plan.shared.contains(&Array::Input(input)) {
                    turn(block.iter().map(row), values[start..][..size * ROWS].as_chunks_mut().0);
                    continue;
                }
                let own = operands.locate(input, block[0].row);
                if room.held[input].replace(own) != Some(own) {
                    values[start..][..size].copy_from_slice(row(&block[0]));
                }
                ahead.extend(entries.get(number + 1).filter(|next| operands.locate(input, next.row) != own).map(row));
            }
            write(block, &|output| {
                operands.isa.run(Sums { sums: &self.sums, rows: block.len(), values, ahead: &ahead, output })
            });
        }
    }
}
