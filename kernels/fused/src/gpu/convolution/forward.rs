//! The messages that an atom receives.

use cubecl::prelude::*;

use super::{Convolution, stage};
use crate::gpu::batch::{Batch, Ref, constant, load, place, store, zeros};

/// Edges in shared memory at once. A cube has at least as many units.
const SLOTS: usize = 32;

#[cube]
pub(in crate::gpu) fn run<F: Float>(
    batch: &mut Batch<F>,
    atom: usize,
    #[comptime] spec: Ref<Convolution>,
    #[comptime] lanes: usize,
) {
    let (rows, unit) = (batch.rows(), UNIT_POS_X as usize);
    let (begin, end) = (batch.first_edge(atom), batch.first_edge(atom + 1));
    let mut staged = stage::new::<F>(SLOTS, spec);
    for block in 0..spec.input.channels.div_ceil(lanes) {
        let channel = block * lanes + unit;
        let lane = stage::lane::<F>(channel);
        let mut sums = zeros::<F>(spec.components(spec.paths.len()));
        for first in range_stepped(begin, end, SLOTS) {
            let count = min(end - first, SLOTS.runtime());
            sync_cube();
            if unit < count {
                stage::fill::<F>(&mut staged, unit, batch, first + unit, spec);
            }
            sync_cube();
            if channel < spec.input.channels {
                for slot in 0..count {
                    let at = place(rows, staged.indices[2 * slot] as usize, channel, spec.input);
                    let mut x = Array::<F>::new(spec.input.components);
                    load::<F>(&batch.arena, at, &mut x, 0usize, spec.input);
                    let interval = staged.indices[2 * slot + 1] as usize + lane;
                    let record = slot * spec.record();
                    #[unroll]
                    for index in 0..spec.paths.len() {
                        let column = comptime![spec.paths[index].column];
                        let radial = stage::radial::<F>(&batch.table, interval, staged.numbers[record], column).0;
                        add_message::<F>(&mut sums, &x, radial, &staged.numbers, record, spec, index);
                    }
                }
            }
        }
        if channel < spec.input.channels {
            #[unroll]
            for index in 0..spec.paths.len() {
                let output = comptime![spec.paths[index].output];
                let at = place(rows, atom, channel, output);
                store::<F>(&mut batch.arena, at, &sums, spec.components(index), output, false);
            }
        }
    }
}

#[cube]
fn add_message<F: Float>(
    sums: &mut Array<F>,
    x: &Array<F>,
    radial: F,
    numbers: &SharedMemory<F>,
    record: usize,
    #[comptime] spec: Ref<Convolution>,
    #[comptime] index: usize,
) {
    let path = comptime![&spec.paths[index]];
    #[unroll]
    for entry in 0..path.coupling.len() {
        let m = comptime![path.coupling[entry].0];
        // Few constants differ, and the compiler shares their products.
        let weight = radial * x[comptime![m[0]]] * constant::<F>(comptime![path.coupling[entry].1]);
        sums[comptime![spec.components(index) + m[2]]] +=
            weight * numbers[record + comptime![1 + path.harmonic.pow(2) + m[1]]];
    }
}
