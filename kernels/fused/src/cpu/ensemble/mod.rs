//! Networks of dense layers with CELU and one output, each with the gradient of that output by its inputs.
//!
//! For a few rows the time goes into fetching weights. So, unlike a [`Matrix`](super::Matrix), a layer serves both
//! directions from one copy, and the first reads only the weights of the inputs that are given. A row's bits depend
//! neither on the other rows, nor on whether an input that is zero is given.

mod celu;
mod dense;

use self::celu::{Celu, Readout};
use self::dense::{Backward, Dense, Forward, GROUP};
use super::simd::Loop;
use super::{Buffer, InstructionSet, Real, padded};

/// A layer, to be packed.
pub struct Layer {
    /// `[output][input]`
    pub weights: Vec<f64>,
    /// For each output.
    pub biases: Vec<f64>,
}

/// Networks on the same inputs.
#[derive(Debug)]
pub struct Ensemble<T> {
    members: Vec<Member<T>>,
    /// The weights of all hidden layers, together so that they fill huge pages.
    values: Buffer<T>,
    alpha: T,
    /// 0, 1, 2 and so on, for the layers that are given all their inputs.
    all: Vec<u32>,
}

#[derive(Debug)]
struct Member<T> {
    hidden: Vec<Dense<T>>,
    /// The last layer's weights, padded, and its bias.
    readout: (Vec<T>, f64),
}

/// Rows of some of the networks' inputs. The others are zero.
#[derive(Debug, Default)]
pub struct Inputs<T> {
    /// The input that each column is. Columns of padding are zeros of input 0.
    columns: Vec<u32>,
    used: usize,
    rows: usize,
    values: Buffer<T>,
}

impl<T: Real> Inputs<T> {
    /// Makes it `rows` rows of zeros, for the inputs `columns` in ascending order.
    pub fn reset(&mut self, rows: usize, columns: &[u32]) {
        self.columns.clear();
        self.columns.extend(columns);
        self.columns.resize(columns.len().next_multiple_of(GROUP), 0);
        (self.used, self.rows) = (columns.len(), rows);
        self.values.reuse(rows * self.columns.len()).fill(T::zero());
    }

    /// One row.
    pub fn row(&mut self, row: usize) -> &mut [T] {
        &mut self.values[row * self.columns.len()..][..self.used]
    }

    /// Replaces the rows with the sum of the gradients in some members' outputs for them.
    pub fn replace_with_sum(&mut self, isa: InstructionSet, members: &[Outputs<T>]) {
        let sums = &mut *self.values;
        sums.fill(T::zero());
        for member in members {
            let terms = &*member.gradients;
            assert_eq!(terms.len(), sums.len());
            isa.run(Loop(
                #[inline(always)]
                || sums.iter_mut().zip(terms).for_each(|(sum, &term)| *sum += term),
            ));
        }
    }
}

/// What one member gives for some [`Inputs`].
#[derive(Debug, Default)]
pub struct Outputs<T> {
    values: Vec<f64>,
    gradients: Buffer<T>,
}

impl<T> Outputs<T> {
    /// For each row.
    pub fn values(&self) -> &[f64] {
        &self.values
    }
}

/// Working memory.
#[derive(Debug, Default)]
pub struct Scratch<T> {
    /// What a layer reads, and what it writes.
    features: [Buffer<T>; 2],
    /// CELU's derivative, for each hidden layer.
    slopes: Vec<Buffer<T>>,
}

impl<T: Real> Ensemble<T> {
    /// Packs the layers of each member: at least two, the last with one output. `alpha` is CELU's.
    pub fn new(inputs: usize, members: &[Vec<Layer>], alpha: f64) -> Self {
        let (mut size, mut widest) = (0, 0);
        let member = |layers: &Vec<Layer>| {
            let (last, layers) = layers.split_last().expect("a network has layers");
            let (mut width, mut hidden) = (inputs, Vec::new());
            for layer in layers {
                assert_eq!(layer.weights.len(), width * layer.biases.len());
                let dense = Dense::new(size, width, &layer.biases);
                (size, width, widest) = (dense.end(), layer.biases.len(), widest.max(dense.outputs()));
                hidden.push(dense);
            }
            assert!(!hidden.is_empty() && last.weights.len() == width && last.biases.len() == 1);
            Member { hidden, readout: (padded_copy(&last.weights), last.biases[0]) }
        };
        let packed: Vec<_> = members.iter().map(member).collect();
        let mut values = Buffer::zeros(size);
        for (member, layers) in packed.iter().zip(members) {
            member.hidden.iter().zip(layers).for_each(|(dense, layer)| dense.pack(layer, &mut values));
        }
        Self { members: packed, values, alpha: T::from_f64(alpha), all: (0..widest as u32).collect() }
    }

    /// Runs one member, forward and backward.
    pub fn run(
        &self,
        isa: InstructionSet,
        member: usize,
        inputs: &Inputs<T>,
        outputs: &mut Outputs<T>,
        scratch: &mut Scratch<T>,
    ) {
        let (Member { hidden, readout: (readout, bias) }, rows) = (&self.members[member], inputs.rows);
        let Scratch { features: [from, to], slopes } = scratch;
        slopes.resize_with(hidden.len().max(slopes.len()), Buffer::default);
        let weights = |layer: usize| {
            let columns = layer.checked_sub(1).map_or(&inputs.columns[..], |last| &self.all[..hidden[last].outputs()]);
            hidden[layer].select(&self.values, columns)
        };
        for (layer, dense) in hidden.iter().enumerate() {
            let (input, size) = (if layer == 0 { &inputs.values } else { &*from }, rows * dense.outputs());
            isa.run(Forward { weights: weights(layer), rows, input, output: to.reuse(size) });
            isa.run(Celu { alpha: self.alpha, values: to, slopes: slopes[layer].reuse(size) });
            std::mem::swap(from, to);
        }
        outputs.values.clear();
        outputs.values.resize(rows, *bias);
        isa.run(Readout { weights: readout, features: from, sums: &mut outputs.values });
        for layer in (0..hidden.len()).rev() {
            let (gradients, slopes) = (&mut **from, &*slopes[layer]);
            isa.run(Loop(
                #[inline(always)]
                || gradients.iter_mut().zip(slopes).for_each(|(gradient, &slope)| *gradient *= slope),
            ));
            let (weights, target) = (weights(layer), if layer == 0 { &mut outputs.gradients } else { &mut *to });
            isa.run(Backward { rows, by_output: from, by_input: target.reuse(rows * weights.inputs()), weights });
            std::mem::swap(from, to);
        }
    }
}

fn padded_copy<T: Real>(values: &[f64]) -> Vec<T> {
    (0..padded::<T>(values.len())).map(|index| values.get(index).map_or(T::zero(), |&x| T::from_f64(x))).collect()
}
