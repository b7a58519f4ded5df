//! Some rows of a batch laid out as `[number][row]`, so that the rows are the SIMD lanes.

use mlipd_fused::cpu::{Buffer, Real};

use super::{Entry, Operands};
use crate::segmented::terms::Array;

/// The rows of a block: whole vectors on every instruction set.
pub(super) const ROWS: usize = 64;

/// The rows that are turned together: as many as have their addresses in registers.
const TOGETHER: usize = 8;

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
            turn(entries.iter().map(row), lanes);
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
}

/// Adds each entry's lane to its row of the output.
pub(super) fn scatter<T: Real>(lanes: &[T], entries: &[Entry], output: &mut [T]) {
    const STRIP: usize = 32;
    for (strip, numbers) in lanes.as_chunks::<ROWS>().0.chunks(STRIP).enumerate() {
        for (lane, entry) in (0..ROWS).zip(entries) {
            let row = &mut output[entry.output + strip * STRIP..];
            row.iter_mut().zip(numbers).for_each(|(sum, lanes)| *sum += lanes[lane]);
        }
    }
}

/// Writes rows as lanes, and zeros in the lanes that are left.
pub(super) fn turn<'a, T: Real>(mut rows: impl ExactSizeIterator<Item = &'a [T]>, lanes: &mut [[T; ROWS]]) {
    let count = rows.len();
    for group in 0..count / TOGETHER {
        let mut together: [&[T]; TOGETHER] = Default::default();
        for (slot, row) in together.iter_mut().zip(&mut rows) {
            *slot = row;
        }
        let together = together.map(|row| &row[..lanes.len()]);
        for number in 0..lanes.len() {
            let into = &mut lanes[number].as_chunks_mut::<TOGETHER>().0[group];
            for lane in 0..TOGETHER {
                into[lane] = together[lane][number];
            }
        }
    }
    if count < ROWS {
        for (lane, row) in (count - count % TOGETHER..).zip(rows) {
            lanes.iter_mut().zip(row).for_each(|(lanes, &value)| lanes[lane] = value);
        }
        lanes.iter_mut().for_each(|lanes| lanes[count..].fill(T::zero()));
    }
}
