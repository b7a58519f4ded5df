//! A [`Gate`], fused: a tile of rows is normalised, multiplied and gated without leaving the cache.
//!
//! The backward pass computes the tile again, so the forward pass stores nothing but its output.

use mlipd_fused::cpu::training::{Strided, product};
use mlipd_fused::cpu::{Activated, Buffer, InstructionSet, Loop, Matrix, Real, Store, padded, sigmoid};
use rayon::prelude::*;

use super::parts::{cut, in_parts};
use super::{add, sum_over};
use crate::backend::Gate;

/// The rows of a tile.
const ROWS: usize = 96;

/// The most partial sums of the weights' gradients.
const SHARES: usize = 32;

struct Layer<'a, T> {
    isa: InstructionSet,
    gate: &'a Gate<&'a [T]>,
    /// Of each source.
    channels: Vec<usize>,
    outputs: usize,
    rows: usize,
    weights: [Matrix<T>; 2],
}

/// All its rows are padded.
#[derive(Default)]
struct Tile<T> {
    /// For each source.
    normalised: [Buffer<T>; 2],
    inverse_deviations: [Vec<T>; 2],
    /// The projection, and the argument of the sigmoid.
    sides: [Buffer<T>; 2],
    gates: Buffer<T>,
    slopes: Buffer<T>,
}

impl<'a, T: Real> Layer<'a, T> {
    fn new(isa: InstructionSet, gate: &'a Gate<&'a [T]>) -> Self {
        let outputs = gate.biases[0].len();
        let channels = Vec::from_iter(gate.weights[..gate.sources.len()].iter().map(|weights| weights.len() / outputs));
        let weights = gate
            .weights
            .map(|all| Matrix::new(isa, [all.len() / outputs, outputs], |a, b| all[a * outputs + b].as_f64()));
        Self { isa, gate, rows: gate.sources[0].len() / channels[0], channels, outputs, weights }
    }

    fn mask(&self, row: usize) -> T {
        self.gate.mask.map_or(T::one(), |mask| mask[row])
    }

    fn compute(&self, tile: &mut Tile<T>, first: usize, rows: usize) {
        for (source, &channels) in self.channels.iter().enumerate() {
            let values = &self.gate.sources[source][first * channels..][..rows * channels];
            let (into, scales) =
                (tile.normalised[source].reuse(rows * padded::<T>(channels)), &mut tile.inverse_deviations[source]);
            scales.resize(rows, T::zero());
            let (count, epsilon) = (T::from_f64(channels as f64), T::from_f64(self.gate.epsilon));
            self.isa.run(Loop(
                #[inline(always)]
                || {
                    for ((x, into), scale) in
                        values.chunks(channels).zip(into.chunks_mut(padded::<T>(channels))).zip(&mut *scales)
                    {
                        let mean = sum_over(x, x, |x, _| x) / count;
                        let inverse = (sum_over(x, x, |x, _| (x - mean) * (x - mean)) / count + epsilon).sqrt().recip();
                        for (into, &x) in into.iter_mut().zip(x) {
                            *into = (x - mean) * inverse;
                        }
                        *scale = inverse;
                    }
                },
            ));
        }
        let width = padded::<T>(self.outputs);
        for side in 0..2 {
            let into = tile.sides[side].reuse(rows * width);
            into.chunks_mut(width).for_each(|row| row[..self.outputs].copy_from_slice(self.gate.biases[side]));
            self.weights[side].apply(&tile.normalised[self.gate.source_of(side)], into, Store::Add);
        }
        let activated = Activated { values: tile.gates.reuse(rows * width), slopes: tile.slopes.reuse(rows * width) };
        sigmoid(self.isa, T::one(), &tile.sides[1], activated);
    }

    /// Turns a tile's two sides into the gradients by them.
    fn pull_back(&self, tile: &mut Tile<T>, first: usize, gradient: &[T]) {
        let (Tile { sides: [projections, arguments], gates, slopes, .. }, outputs) = (tile, self.outputs);
        self.isa.run(Loop(
            #[inline(always)]
            || {
                for (row, gradient) in gradient.chunks_exact(outputs).enumerate() {
                    let (at, mask) = (row * padded::<T>(outputs), self.mask(first + row));
                    let sides = projections[at..].iter_mut().zip(&mut arguments[at..]);
                    for (((projection, argument), (&gate, &slope)), &gradient) in
                        sides.zip(gates[at..].iter().zip(&slopes[at..])).zip(gradient)
                    {
                        (*projection, *argument) = (mask * gradient * gate, mask * gradient * slope * *projection);
                    }
                }
            },
        ));
    }

    /// From the gradient by a tile's normalised source to that by the source.
    fn denormalise(&self, tile: &Tile<T>, source: usize, gradient: &[T], output: &mut [T]) {
        let (channels, count) = (self.channels[source], T::from_f64(self.channels[source] as f64));
        self.isa.run(Loop(
            #[inline(always)]
            || {
                for (row, output) in output.chunks_mut(channels).enumerate() {
                    let at = row * padded::<T>(channels);
                    let (n, g) = (&tile.normalised[source][at..][..channels], &gradient[at..][..channels]);
                    let (mean, along) = (sum_over(g, n, |g, _| g) / count, sum_over(g, n, |g, n| g * n) / count);
                    let inverse = tile.inverse_deviations[source][row];
                    for ((output, &g), &n) in output.iter_mut().zip(g).zip(n) {
                        *output = inverse * (g - mean - n * along);
                    }
                }
            },
        ));
    }
}

pub(crate) fn forward<T: Real>(isa: InstructionSet, gate: &Gate<&[T]>) -> Vec<T> {
    let layer = Layer::new(isa, gate);
    let outputs = layer.outputs;
    in_parts(&cut(layer.rows * outputs, ROWS * outputs), |tile: &mut Tile<T>, number, output| {
        layer.compute(tile, number * ROWS, output.len() / outputs);
        isa.run(Loop(
            #[inline(always)]
            || {
                for (row, output) in output.chunks_mut(outputs).enumerate() {
                    let (at, mask) = (row * padded::<T>(outputs), layer.mask(number * ROWS + row));
                    let sides = tile.sides[0][at..].iter().zip(&tile.sides[1][at..]);
                    for ((output, (&projection, &argument)), &gate) in
                        output.iter_mut().zip(sides).zip(&tile.gates[at..])
                    {
                        // The vectorised sigmoid would hide a NaN.
                        *output = if argument.is_nan() { argument } else { mask * projection * gate };
                    }
                }
            },
        ));
    })
}

pub(crate) fn backward<T: Real>(isa: InstructionSet, gate: &Gate<&[T]>, gradient: &[T]) -> Gate<Vec<T>> {
    let layer = Layer::new(isa, gate);
    let (outputs, width) = (layer.outputs, padded::<T>(layer.outputs));
    let channels = [0, 1].map(|side| layer.channels[gate.source_of(side)]);
    let transposed = gate
        .weights
        .map(|all| Matrix::<T>::new(isa, [outputs, all.len() / outputs], |b, a| all[a * outputs + b].as_f64()));
    let share = layer.rows.div_ceil(SHARES).next_multiple_of(ROWS);
    let mut sources =
        Vec::from_iter(gate.sources.iter().map(|source| in_parts(&cut(source.len(), 1 << 16), |(), _, _| {})));
    let mut shares = Vec::from_iter((0..layer.rows.div_ceil(share)).map(|_| Vec::new()));
    for (source, channels) in sources.iter_mut().zip(&layer.channels) {
        shares.iter_mut().zip(source.chunks_mut(share * channels)).for_each(|(parts, part)| parts.push(part));
    }
    // For each side, the gradient by the weights, and then by the bias as one more row.
    let zeros = || channels.map(|channels| Buffer::<T>::zeros((channels + 1) * width));
    let work = |(tile, by_normalised): &mut (Tile<T>, Buffer<T>), (number, mut parts): (usize, Vec<&mut [T]>)| {
        let (mut sums, start) = (zeros(), number * share);
        for first in (start..layer.rows.min(start + share)).step_by(ROWS) {
            let rows = ROWS.min(layer.rows - first);
            layer.compute(tile, first, rows);
            layer.pull_back(tile, first, &gradient[first * outputs..][..rows * outputs]);
            for side in 0..2 {
                let (source, channels, by_side) = (gate.source_of(side), channels[side], &tile.sides[side]);
                let (weights, bias) = sums[side].split_at_mut(channels * width);
                let left = Strided { values: &tile.normalised[source], strides: [1, padded::<T>(channels)] };
                product(isa, left, by_side, width, (weights, Store::Add));
                product(isa, Strided { values: &[T::one()], strides: [0, 0] }, by_side, width, (bias, Store::Add));
                let store = if source == side { Store::Overwrite } else { Store::Add };
                transposed[side].apply(by_side, by_normalised.reuse(rows * padded::<T>(channels)), store);
                if side == 1 || gate.source_of(1) == 1 {
                    let output = &mut parts[source][(first - start) * channels..][..rows * channels];
                    layer.denormalise(tile, source, by_normalised, output);
                }
            }
        }
        sums
    };
    let mut totals = zeros();
    for sums in shares.into_par_iter().enumerate().map_init(Default::default, work).collect::<Vec<_>>() {
        totals.iter_mut().zip(&sums).for_each(|(total, sum)| add(total, sum));
    }
    let mut weights = totals.map(|total| Vec::from_iter(total.chunks(width).flat_map(|row| &row[..outputs]).copied()));
    let biases = weights.each_mut().map(|all| all.split_off(all.len() - outputs));
    Gate { sources, weights, biases, mask: None, epsilon: gate.epsilon }
}
