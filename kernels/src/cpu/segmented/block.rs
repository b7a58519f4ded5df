//! Some rows of a batch laid out as `[number][row]`, so that the rows are the SIMD lanes.

use mlipd_fused::cpu::{Buffer, Real};

use super::{Entry, Operands};
use crate::segmented::terms::Array;

/// The rows of a block: whole vectors on every instruction set.
pub(super) const ROWS: usize = 64;

/// The rows that are turned together, so that each line of the cache is written whole.
const TOGETHER: usize = 16;

#[derive(Default)]
pub(super) struct Block<T> {
    /// Those that are shared or not read stay empty.
    inputs: Vec<Buffer<T>>,
    pub output: Buffer<T>,
    pub temporaries: Vec<Buffer<T>>,
}

impl<T: Real> Block<T> {
    /// Takes in the inputs of up to [`ROWS`] entries, with zeros in the other lanes, and clears the output.
    pub fn gather(&mut self, operands: &Operands<T>, entries: &[Entry]) {
        let plan = &operands.job.plan;
        self.inputs.resize_with(operands.inputs.len(), Buffer::default);
        for &input in plan.used.iter().filter(|&&input| !plan.shared.contains(&Array::Input(input))) {
            let lanes = self.inputs[input].reuse(plan.sizes.0[input] * ROWS).as_chunks_mut::<ROWS>().0;
            let row = |entry: &Entry| operands.row(Array::Input(input), entry.row);
            let (whole, rest) = entries.as_chunks::<TOGETHER>();
            for (group, entries) in whole.iter().enumerate() {
                let rows = entries.each_ref().map(|entry| &row(entry)[..lanes.len()]);
                for number in 0..lanes.len() {
                    lanes[number].as_chunks_mut::<TOGETHER>().0[group] = rows.map(|row| row[number]);
                }
            }
            if entries.len() < ROWS {
                for (lane, entry) in (entries.len() - rest.len()..).zip(rest) {
                    lanes.iter_mut().zip(row(entry)).for_each(|(lanes, &value)| lanes[lane] = value);
                }
                lanes.iter_mut().for_each(|lanes| lanes[entries.len()..].fill(T::zero()));
            }
        }
        if !plan.shared.contains(&Array::Output) {
            self.output.reuse(plan.sizes.1 * ROWS).fill(T::zero());
        }
    }

    /// An array with its lanes, or the one row that the batch shares.
    pub fn array<'a>(&'a self, operands: &'a Operands<T>, array: Array) -> &'a [T] {
        match array {
            _ if operands.job.plan.shared.contains(&array) => operands.row(array, 0),
            Array::Input(input) => &self.inputs[input],
            Array::Temporary(step) => &self.temporaries[step],
            Array::Constants | Array::Output => unreachable!("the constants are shared, and the output is not read"),
        }
    }

    /// Adds each entry's lane of the output to its row.
    pub fn scatter(&self, entries: &[Entry], output: &mut [T]) {
        for (strip, numbers) in self.output.as_chunks::<ROWS>().0.chunks(TOGETHER).enumerate() {
            for (lane, entry) in (0..ROWS).zip(entries) {
                let row = &mut output[entry.output + strip * TOGETHER..];
                row.iter_mut().zip(numbers).for_each(|(sum, lanes)| *sum += lanes[lane]);
            }
        }
    }
}
