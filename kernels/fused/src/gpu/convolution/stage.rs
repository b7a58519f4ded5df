//! What all channels of an edge share, in shared memory, and a channel's radial function.

use cubecl::prelude::*;

use super::{Convolution, Pass};
use crate::cpu::padded;
use crate::cpu::spline::{self, TERMS};
use crate::gpu::batch::{Batch, Ref, narrow, zeros};
use crate::gpu::harmonics;
use crate::gpu::layout::{FRACTION, GEOMETRY, LENGTH, RATE};

/// A few edges, each in a slot.
#[derive(CubeType)]
pub(super) struct Stage<F: Float> {
    /// `[slot][neighbour, start of its interval in the table]`
    pub indices: SharedMemory<u32>,
    /// `[slot][t and then each harmonic][part]`. Part 0 is the value. Going backward, three more are its derivatives
    /// by the edge's vector.
    pub numbers: SharedMemory<F>,
}

impl Convolution {
    pub(super) fn parts(&self) -> usize {
        if matches!(self.pass, Pass::Forward) { 1 } else { 4 }
    }

    /// The numbers of one slot.
    pub(super) fn record(&self) -> usize {
        (1 + (self.degree() + 1).pow(2)) * self.parts()
    }
}

#[cube]
pub(super) fn new<F: Float>(#[comptime] slots: usize, #[comptime] spec: Ref<Convolution>) -> Stage<F> {
    Stage::<F> {
        indices: SharedMemory::<u32>::new(comptime![2 * slots]),
        numbers: SharedMemory::<F>::new(comptime![slots * spec.record()]),
    }
}

#[cube]
pub(super) fn fill<F: Float>(
    stage: &mut Stage<F>,
    slot: usize,
    batch: &Batch<F>,
    edge: usize,
    #[comptime] spec: Ref<Convolution>,
) {
    let (from, to) = (edge * GEOMETRY, slot * spec.record());
    let (start, intervals) = batch.spline(edge, spec.layer, spec.layers);
    let point = batch.geometry[from + FRACTION] * F::cast_from(intervals);
    let interval = min(usize::cast_from(point), intervals - 1);
    stage.indices[2 * slot] = batch.neighbour(edge) as u32;
    stage.indices[2 * slot + 1] = (start + interval * spec.interval()) as u32;
    stage.numbers[to] = F::new(2.0) * (point - F::cast_from(interval)) - F::new(1.0);

    // A message that the centre sent came the other way.
    let sign = F::new(comptime![if matches!(spec.pass, Pass::Backward { .. }) { -1.0 } else { 1.0 }]);
    let mut direction = Array::<F>::new(3usize);
    #[unroll]
    for axis in 0..3usize {
        direction[axis] = sign * batch.geometry[from + axis];
    }
    let count = comptime![(spec.degree() + 1).pow(2)];
    let values = harmonics::evaluate::<F>(&direction, &zeros::<F>(3usize), spec.degree());
    #[unroll]
    for n in 0..count {
        stage.numbers[to + comptime![(1 + n) * spec.parts()]] = values[comptime![2 * n]];
    }
    if comptime![spec.parts() > 1] {
        let rate = F::new(2.0) * F::cast_from(intervals) * batch.geometry[from + RATE];
        let inverse = sign / batch.geometry[from + LENGTH];
        for axis in 0..3usize {
            let along = batch.geometry[from + axis];
            let mut tangent = Array::<F>::new(3usize);
            #[unroll]
            for other in 0..3usize {
                tangent[other] = (F::cast_from(axis == other) - sign * along * direction[other]) * inverse;
            }
            let slopes = harmonics::evaluate::<F>(&direction, &tangent, spec.degree());
            stage.numbers[to + 1 + axis] = rate * along;
            #[unroll]
            for n in 0..count {
                stage.numbers[to + comptime![4 * (1 + n) + 1] + axis] = slopes[comptime![2 * n + 1]];
            }
        }
    }
}

/// Where a channel's coefficients lie in an interval, from those of column 0.
#[cube]
pub(super) fn lane<F: Float>(channel: usize) -> usize {
    let line = comptime![padded::<F>(1)];
    channel / line * comptime![TERMS * line] + channel % line
}

/// A column's value at `t`, and its derivative by `t`.
#[cube]
pub(super) fn radial<F: Float>(table: &Array<F>, at: usize, t: F, #[comptime] column: usize) -> (F, F) {
    let at = narrow(at);
    let mut slope = table[at + comptime![spline::index(padded::<F>(1), column, TERMS - 1)]];
    let mut value = slope * t + table[at + comptime![spline::index(padded::<F>(1), column, TERMS - 2)]];
    #[unroll]
    for step in 3..comptime![TERMS + 1] {
        slope = slope * t + value;
        value = value * t + table[at + comptime![spline::index(padded::<F>(1), column, TERMS - step)]];
    }
    (value, slope)
}
