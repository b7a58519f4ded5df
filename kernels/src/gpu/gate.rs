//! A [`Gate`]: one kernel normalises, burn multiplies, and one kernel adds the biases, gates and masks.
//!
//! The backward pass computes the two sides again, so the forward pass stores nothing but its output.

use burn_cubecl::CubeRuntime;
use burn_cubecl::tensor::CubeTensor;
use burn_tensor::backend::Backend;
use cubecl::prelude::*;

use super::{UNITS, array, cubes, empty, numbers};
use crate::backend::Gate;

/// The sum of a number over the units of a cube, for each of them.
#[cube]
fn total<F: Float>(own: F) -> F {
    let mut shared = SharedMemory::<F>::new(UNITS as usize);
    let unit = UNIT_POS as usize;
    sync_cube();
    shared[unit] = own;
    #[unroll]
    for halving in 1..=comptime![UNITS.ilog2()] {
        let half = comptime![(UNITS >> halving) as usize];
        sync_cube();
        if unit < half {
            shared[unit] = shared[unit] + shared[unit + half];
        }
    }
    sync_cube();
    shared[0]
}

/// A cube has a row.
#[cube(launch)]
pub(super) fn normalise<F: Float>(
    source: &Array<F>,
    epsilon: &Array<F>,
    normalised: &mut Array<F>,
    inverse_deviations: &mut Array<F>,
    #[comptime] channels: usize,

    #[define(F)] _dtype: StorageType,
) {
    if CUBE_POS < source.len() / channels {
        let first = CUBE_POS * channels + UNIT_POS as usize;
        let end = (CUBE_POS + 1) * channels;
        let mut sum = F::new(0.0);
        for at in range_stepped(first, end, UNITS as usize) {
            sum += source[at];
        }
        let mean = total::<F>(sum) / F::cast_from(channels);
        let mut squares = F::new(0.0);
        for at in range_stepped(first, end, UNITS as usize) {
            squares += (source[at] - mean) * (source[at] - mean);
        }
        let variance = total::<F>(squares) / F::cast_from(channels);
        let inverse = F::new(1.0) / (variance + epsilon[0]).sqrt();
        for at in range_stepped(first, end, UNITS as usize) {
            normalised[at] = (source[at] - mean) * inverse;
        }
        if UNIT_POS == 0 {
            inverse_deviations[CUBE_POS] = inverse;
        }
    }
}

/// From the gradient by a normalised row to that by its source.
#[cube(launch)]
pub(super) fn denormalise<F: Float>(
    gradient: &Array<F>,
    normalised: &Array<F>,
    inverse_deviations: &Array<F>,
    output: &mut Array<F>,
    #[comptime] channels: usize,
    #[define(F)] _dtype: StorageType,
) {
    if CUBE_POS < inverse_deviations.len() {
        let first = CUBE_POS * channels + UNIT_POS as usize;
        let end = (CUBE_POS + 1) * channels;
        let mut sum = F::new(0.0);
        let mut products = F::new(0.0);
        for at in range_stepped(first, end, UNITS as usize) {
            sum += gradient[at];
            products += gradient[at] * normalised[at];
        }
        let mean = total::<F>(sum) / F::cast_from(channels);
        let along = total::<F>(products) / F::cast_from(channels);
        for at in range_stepped(first, end, UNITS as usize) {
            output[at] = inverse_deviations[CUBE_POS] * (gradient[at] - mean - normalised[at] * along);
        }
    }
}

/// `factors` are the mask, if there is one, and then going backward the output's gradient. The results are the output,
/// or the gradients by the two sides.
#[cube(launch)]
pub(super) fn gated<F: Float>(
    sides: &Sequence<Array<F>>,
    biases: &Sequence<Array<F>>,
    factors: &Sequence<Array<F>>,
    results: &mut Sequence<Array<F>>,
    #[comptime] masked: bool,
    #[define(F)] _dtype: StorageType,
) {
    let at = ABSOLUTE_POS;
    if at < sides[0].len() {
        let outputs = biases[0].len();
        let projection = sides[0][at] + biases[0][at % outputs];
        let gate = F::new(1.0) / (F::new(1.0) + (-sides[1][at] - biases[1][at % outputs]).exp());
        let mut scale = gate;
        if masked {
            scale *= factors[0][at / outputs];
        }
        if comptime![results.len() == 1] {
            let output = results.index_mut(0usize);
            output[at] = scale * projection;
        } else {
            scale *= factors[comptime![usize::from(masked)]][at];
            let by_projection = results.index_mut(0usize);
            by_projection[at] = scale;
            let by_argument = results.index_mut(1usize);
            by_argument[at] = scale * projection * (F::new(1.0) - gate);
        }
    }
}

/// What both passes begin with.
struct Sides<R: CubeRuntime> {
    /// Each source normalised, with the inverse of each row's deviation.
    normalised: Vec<[CubeTensor<R>; 2]>,
    /// Without their biases.
    sides: [CubeTensor<R>; 2],
}

impl<R: CubeRuntime> Sides<R> {
    fn new<B: Backend<FloatTensorPrimitive = CubeTensor<R>>>(gate: &Gate<CubeTensor<R>>) -> Self {
        let normalised = Vec::from_iter(gate.sources.iter().map(|source| {
            let [rows, channels] = source.meta.shape().dims();
            let (results, (count, cube)) = (
                [empty(source, [rows, channels]), empty(source, [rows])],
                cubes(&source.client, rows * UNITS as usize),
            );
            let [from, epsilon, into, inverse] =
                [source, &numbers(source, &[gate.epsilon]), &results[0], &results[1]].map(array);
            normalise::launch(&source.client, count, cube, from, epsilon, into, inverse, channels, source.dtype.into());
            results
        }));
        let side =
            |side: usize| B::float_matmul(normalised[gate.source_of(side)][0].clone(), gate.weights[side].clone());
        Self { sides: [0, 1].map(side), normalised }
    }

    fn gated<const N: usize>(
        &self,
        gate: &Gate<CubeTensor<R>>,
        gradient: Option<&CubeTensor<R>>,
    ) -> [CubeTensor<R>; N] {
        let like = &self.sides[0];
        let results = std::array::from_fn(|_| empty(like, like.meta.shape().clone()));
        let factors = Vec::from_iter(gate.mask.iter().chain(gradient).cloned());
        let [sides, biases, factors, into] = [&self.sides[..], &gate.biases, &factors, &results].map(|tensors| {
            let mut arrays = SequenceArg::new();
            tensors.iter().for_each(|tensor| arrays.push(array(tensor)));
            arrays
        });
        let (count, cube) = cubes(&like.client, like.meta.num_elements());
        gated::launch(&like.client, count, cube, sides, biases, factors, into, gate.mask.is_some(), like.dtype.into());
        results
    }
}

pub(super) fn forward<R: CubeRuntime, B: Backend<FloatTensorPrimitive = CubeTensor<R>>>(
    gate: &Gate<CubeTensor<R>>,
) -> CubeTensor<R> {
    let [output] = Sides::new::<B>(gate).gated(gate, None);
    output
}

pub(super) fn backward<R: CubeRuntime, B: Backend<FloatTensorPrimitive = CubeTensor<R>>>(
    gate: &Gate<CubeTensor<R>>,
    gradient: CubeTensor<R>,
) -> Gate<CubeTensor<R>> {
    let sides = Sides::new::<B>(gate);
    let by_sides: [_; 2] = sides.gated(gate, Some(&gradient));
    let by_weights = |side: usize| {
        B::float_matmul(B::float_transpose(sides.normalised[gate.source_of(side)][0].clone()), by_sides[side].clone())
    };
    let by_source = |(source, [normalised, inverse]): (usize, &[CubeTensor<R>; 2])| {
        let through =
            |side: usize| B::float_matmul(by_sides[side].clone(), B::float_transpose(gate.weights[side].clone()));
        let sum = (0..2).filter(|&side| gate.source_of(side) == source).map(through).reduce(B::float_add);
        let (sum, [rows, channels]) = (sum.expect("a side reads it"), normalised.meta.shape().dims());
        let (output, (count, cube)) = (empty(&sum, [rows, channels]), cubes(&sum.client, rows * UNITS as usize));
        let [from, normalised, inverse, into] = [&sum, normalised, inverse, &output].map(array);
        denormalise::launch(&sum.client, count, cube, from, normalised, inverse, into, channels, sum.dtype.into());
        output
    };
    Gate {
        sources: sides.normalised.iter().enumerate().map(by_source).collect(),
        weights: [0, 1].map(by_weights),
        biases: by_sides.clone().map(|side| B::float_sum_dim(side, 0)),
        mask: None,
        epsilon: gate.epsilon,
    }
}
