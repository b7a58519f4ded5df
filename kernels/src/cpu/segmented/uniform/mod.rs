//! Terms of one mode, which is the SIMD lanes: `output[u] += coefficient × Π scalars × Π vectors[u]`.
//!
//! A row's inputs are copied into one array, where no vector straddles two lines of the cache and a factor is one
//! offset. Where no term has a mode, as in spherical harmonics, a [block](super::block) of rows takes its place.

mod kernel;
mod sum;

use mlipd_fused::cpu::{Buffer, Real, padded};

use self::kernel::Sums;
use self::sum::Sum;
use super::block::{ROWS, scatter, turn};
use super::{Entry, Operands};
use crate::segmented::Plan;
use crate::segmented::terms::{Array, Place, Term};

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
            let run = |output: &mut [T]| {
                operands.isa.run(Sums { sums: &self.sums, rows: block.len(), values, ahead: &ahead, output })
            };
            if self.across && !plan.shared.contains(&Array::Output) {
                room.lanes.reuse(plan.sizes.1 * ROWS).fill(T::zero());
                run(&mut room.lanes);
                scatter(&room.lanes, block, output);
            } else {
                run(&mut output[block[0].output..]);
            }
        }
    }
}
