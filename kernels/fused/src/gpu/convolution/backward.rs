//! The gradients of a convolution's input and of its edges.
//!
//! An edge's gradient is a sum over the channels. Each unit leaves its share in shared memory, and one unit for each
//! edge and axis adds them in order. That takes fewer instructions than shuffles, and works for any size of plane.

use cubecl::prelude::*;

use super::stage::{self, Stage};
use super::{Convolution, Pass};
use crate::gpu::batch::{Batch, Ref, constant, load, place, store, zeros};
use crate::gpu::layout::{GEOMETRY, GRADIENT};

/// Edges in shared memory at once. A cube has three units or more for each.
const SLOTS: usize = 8;

/// The most edges of an atom for which a unit's loops take no more than `turns` in all, counting the one that ends each.
pub(in crate::gpu) fn edges_within(turns: usize, spec: &Convolution, lanes: usize) -> usize {
    // The loop over the groups of edges, and in it those over the axes, the slots and the lanes.
    let a_group = 1 + (3 + 1) + (SLOTS + 1) + (lanes + 1);
    (turns / spec.input.channels.div_ceil(lanes)).saturating_sub(3) / a_group * SLOTS
}

#[cube]
pub(in crate::gpu) fn run<F: Float>(
    batch: &mut Batch<F>,
    atom: usize,
    #[comptime] spec: Ref<Convolution>,
    #[comptime] lanes: usize,
) {
    let (rows, unit) = (batch.rows(), UNIT_POS_X as usize);
    let (begin, end) = (batch.first_edge(atom), batch.first_edge(atom + 1));
    let sent = comptime![matches!(spec.pass, Pass::Backward { .. })];
    let mut staged = stage::new::<F>(SLOTS, spec);
    // An odd stride puts the units that add them on different banks.
    let stride = comptime![lanes + 1];
    let mut shares = SharedMemory::<F>::new(comptime![3 * SLOTS * stride]);
    for block in 0..spec.input.channels.div_ceil(lanes) {
        let channel = block * lanes + unit;
        let mut own = Operands::<F> {
            x: zeros::<F>(spec.input.components),
            given: zeros::<F>(spec.components(spec.paths.len())),
            x_gradient: zeros::<F>(spec.input.components),
        };
        if channel < spec.input.channels {
            read::<F>(&mut own, batch, rows, atom, channel, spec, sent);
        }
        for first in range_stepped(begin, end, SLOTS) {
            let count = min(end - first, SLOTS.runtime());
            if unit < count {
                stage::fill::<F>(&mut staged, unit, batch, first + unit, spec);
            }
            sync_cube();
            if channel < spec.input.channels {
                for slot in 0..count {
                    read::<F>(
                        &mut own,
                        batch,
                        rows,
                        staged.indices[2 * slot] as usize,
                        channel,
                        spec,
                        comptime![!sent],
                    );
                    let share = edge_share::<F>(&mut own, &batch.table, &staged, slot, channel, spec);
                    #[unroll]
                    for axis in 0..3usize {
                        shares[(3 * slot + axis) * stride + unit] = share[axis];
                    }
                }
            }
            sync_cube();
            if unit < 3 * count {
                let mut sum = F::new(0.0);
                for lane in 0..min(spec.input.channels - block * lanes, lanes.runtime()) {
                    sum += shares[unit * stride + lane];
                }
                batch.geometry[(first + unit / 3) * GEOMETRY + GRADIENT + unit % 3] += sum;
            }
        }
        // CubeCL's macro takes neither `if let` nor a guard on a value that is known at compile time.
        #[allow(clippy::single_match, clippy::collapsible_match)]
        match spec.pass {
            Pass::Backward { gradient, add } => {
                if channel < spec.input.channels {
                    let at = place(rows, atom, channel, gradient);
                    store::<F>(&mut batch.arena, at, &own.x_gradient, 0usize, gradient, add);
                }
            }
            _ => {}
        }
    }
}

/// One channel of a message's two ends.
#[derive(CubeType)]
struct Operands<F: Float> {
    x: Array<F>,
    /// The gradients of all outputs.
    given: Array<F>,
    x_gradient: Array<F>,
}

/// Reads an atom as the `sender` of a message, or else as its receiver.
#[cube]
fn read<F: Float>(
    own: &mut Operands<F>,
    batch: &Batch<F>,
    rows: usize,
    atom: usize,
    channel: usize,
    #[comptime] spec: Ref<Convolution>,
    #[comptime] sender: bool,
) {
    if sender {
        load::<F>(&batch.arena, place(rows, atom, channel, spec.input), &mut own.x, 0usize, spec.input);
    } else {
        #[unroll]
        for index in 0..spec.paths.len() {
            let output = comptime![spec.paths[index].output];
            load::<F>(&batch.arena, place(rows, atom, channel, output), &mut own.given, spec.components(index), output);
        }
    }
}

/// Adds one message to the input's gradient, and returns this channel's share of the edge's.
#[cube]
fn edge_share<F: Float>(
    own: &mut Operands<F>,
    table: &Array<F>,
    staged: &Stage<F>,
    slot: usize,
    channel: usize,
    #[comptime] spec: Ref<Convolution>,
) -> Array<F> {
    let interval = staged.indices[2 * slot + 1] as usize + stage::lane::<F>(channel);
    let record = slot * spec.record();
    // dE by t, and then by each harmonic.
    let count = comptime![spec.record() / 4];
    let mut gradients = zeros::<F>(count);
    #[unroll]
    for index in 0..spec.paths.len() {
        let path = comptime![&spec.paths[index]];
        let (value, slope) = stage::radial::<F>(table, interval, staged.numbers[record], path.column);
        let mut pulled = zeros::<F>(spec.input.components);
        let groups = comptime![&path.grouped()];
        #[unroll]
        for group in 0..groups.len() {
            let m1 = comptime![groups[group].0[0]];
            let harmonic = comptime![1 + path.harmonic.pow(2) + groups[group].0[1]];
            let entries = comptime![&groups[group].1];
            let start = spec.components(index);
            let mut sum = own.given[comptime![start + entries[0].0]] * constant::<F>(comptime![entries[0].1]);
            #[unroll]
            for entry in 1..entries.len() {
                sum += own.given[comptime![start + entries[entry].0]] * constant::<F>(comptime![entries[entry].1]);
            }
            pulled[m1] += sum * staged.numbers[record + comptime![4 * harmonic]];
            gradients[harmonic] += value * own.x[m1] * sum;
        }
        #[unroll]
        for m1 in 0..spec.input.components {
            gradients[0] += slope * own.x[m1] * pulled[m1];
            own.x_gradient[m1] += value * pulled[m1];
        }
    }
    let mut share = zeros::<F>(3usize);
    #[unroll]
    for n in 0..count {
        // The harmonic of degree 0 is constant.
        if comptime![n != 1] {
            #[unroll]
            for axis in 0..3usize {
                share[axis] += gradients[n] * staged.numbers[record + comptime![4 * n + 1 + axis]];
            }
        }
    }
    share
}
