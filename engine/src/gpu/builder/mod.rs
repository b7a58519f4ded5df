//! Writing out a program's tasks, forward and then backward.

mod convolutions;
mod linear;

use std::collections::{BTreeMap, BTreeSet};

use mlipd_fused::cpu::{Real, padded};
use mlipd_fused::gpu::{self, Action, Forces, Step, View};
use mlipd_models::program::{Feature, Function, Operation};

pub(super) use self::convolutions::Layer;
use super::schedule::Task;
use super::weights;
use crate::fold::Folded;
use crate::per_kind::{Kinds, Polynomial};

pub(super) struct Builder<'a, T> {
    folded: &'a Folded<'a>,
    /// Each feature's value. Its gradient lies in the same way in the next array.
    values: BTreeMap<Feature, View>,
    arrays: usize,
    /// Arrays, each with the first channel of a part.
    written: BTreeSet<(usize, usize)>,
    pub tasks: Vec<Task<T>>,
    pub layers: Vec<Layer>,
    pub results: View,
}

/// The view that `view` would have in another array of the same shape: that of its gradient.
fn gradient_of(view: View) -> View {
    View { offset: view.offset + 1, ..view }
}

fn function(function: Function) -> gpu::Function {
    match function {
        Function::Silu => gpu::Function::Silu,
        Function::Tanh => gpu::Function::Tanh,
        Function::Sigmoid => gpu::Function::Sigmoid,
        Function::Relu => gpu::Function::Relu,
        Function::Elu => gpu::Function::Elu,
        Function::Abs => gpu::Function::Abs,
        Function::ShiftedSoftplus => gpu::Function::ShiftedSoftplus,
        Function::TanhOfSquare => gpu::Function::TanhOfSquare,
    }
}

impl<'a, T: Real> Builder<'a, T> {
    pub fn build(folded: &'a Folded<'a>) -> Self {
        let channels = Forces::CHANNELS + folded.columns;
        let results = View { offset: 0, components: 1, stride: channels, first: 0, channels };
        let (values, written, tasks, layers) = Default::default();
        let mut builder = Self { folded, values, arrays: 1, written, tasks, layers, results };
        builder.lay_out();
        for stage in 0..=folded.last_stage() {
            builder.convolve(stage, false);
            folded.in_stage(stage).for_each(|feature| builder.forward(feature));
        }
        builder.read_out();
        for stage in (1..=folded.last_stage()).rev() {
            folded.in_stage(stage).rev().for_each(|feature| builder.backward(feature));
            builder.convolve(stage, true);
        }
        builder.push(gpu::Operation::Forces(Forces { output: View { channels: Forces::CHANNELS, ..results } }), vec![]);
        builder
    }

    /// A new array, with room for its gradient.
    fn array(&mut self, components: usize, channels: usize) -> View {
        self.arrays += 2;
        View { offset: self.arrays - 2, components, stride: channels, first: 0, channels }
    }

    fn gradient(&self, feature: Feature) -> View {
        gradient_of(self.values[&feature])
    }

    /// Whether a task that writes to `target` must add to what an earlier one has written.
    fn adds(&mut self, target: View) -> bool {
        !self.written.insert((target.offset, target.first))
    }

    fn push(&mut self, operation: gpu::Operation, weights: Vec<T>) {
        self.tasks.push(Task { operation, weights });
    }

    fn step(&mut self, action: Action, reads: &[View], target: View) {
        self.step_with(vec![], action, reads, target);
    }

    fn step_with(&mut self, weights: Vec<T>, action: Action, reads: &[View], target: View) {
        let step = Step { action, reads: reads.to_vec(), target, add: self.adds(target) };
        self.push(gpu::Operation::Atomwise(vec![step]), weights);
    }

    fn forward(&mut self, feature: Feature) {
        let reads: Vec<_> = self.folded.inputs(feature).iter().map(|input| self.values[input]).collect();
        let action = match self.folded.program.graph[feature].operation {
            Operation::Convolution(_) => return,
            Operation::Linear(_) if reads.is_empty() => Action::Fill(0.0),
            Operation::Linear(_) => return self.linear(feature, false),
            Operation::Polynomial { .. } => return self.polynomial(feature, false),
            Operation::Sum(_) => {
                return reads.iter().for_each(|&read| self.step(Action::Copy, &[read], self.values[&feature]));
            }
            Operation::One => Action::Fill(1.0),
            Operation::Condition { condition, first } => Action::Condition(condition as usize, first),
            Operation::Activation { activation, .. } => {
                Action::Activate(function(activation.function), activation.scale)
            }
            Operation::Gate { .. } => Action::Multiply,
            Operation::Normalise { offset, .. } => Action::Normalise(offset),
        };
        self.step(action, &reads, self.values[&feature]);
    }

    /// Sums the readouts, and gives each its gradient, which is the program's scale.
    fn read_out(&mut self) {
        let (program, one) = (self.folded.program, self.array(1, 1));
        let (folded, results) = (self.folded, self.results);
        let sum = |column| View { first: Forces::CHANNELS + column, channels: 1, ..results };
        (0..folded.columns).for_each(|column| self.step(Action::Fill(0.0), &[], sum(column)));
        self.step(Action::Fill(1.0), &[], one);
        for &(readout, column) in &folded.results {
            self.step(Action::Copy, &[self.values[&readout]], sum(column));
        }
        for &readout in &program.readouts {
            let kinds = Kinds::new(program, program.scale.iter());
            let (scales, lookup) = weights::for_all(kinds, |kind| vec![T::from_f64(program.rescaling(kind).scale)]);
            self.step_with(scales, Action::Linear(lookup), &[one], self.gradient(readout));
        }
    }

    /// Passes a feature's complete gradient on to its inputs.
    fn backward(&mut self, feature: Feature) {
        let given = self.gradient(feature);
        match self.folded.program.graph[feature].operation {
            Operation::One | Operation::Condition { .. } | Operation::Convolution(_) => {}
            Operation::Sum(ref inputs) => {
                inputs.iter().for_each(|&input| self.step(Action::Copy, &[given], self.gradient(input)))
            }
            Operation::Linear(_) => self.linear(feature, true),
            Operation::Polynomial { .. } => self.polynomial(feature, true),
            Operation::Activation { input, activation } => {
                let action = Action::Slope(function(activation.function), activation.scale);
                self.step(action, &[self.values[&input], given], self.gradient(input));
            }
            Operation::Gate { input, gates } => {
                self.step(Action::Multiply, &[given, self.values[&gates]], self.gradient(input));
                self.step(Action::Contract, &[given, self.values[&input]], self.gradient(gates));
            }
            Operation::Normalise { input, density, offset } => {
                let (divisor, overlaps) = (self.values[&density], self.array(1, given.channels));
                self.step(Action::Normalise(offset), &[given, divisor], self.gradient(input));
                self.step(Action::Contract, &[given, self.values[&feature]], overlaps);
                self.step(Action::DensityGradient(offset), &[overlaps, divisor], self.gradient(density));
            }
        }
    }

    fn polynomial(&mut self, feature: Feature, backward: bool) {
        let program = self.folded.program;
        let Operation::Polynomial { inputs, orders } = &program.graph[feature].operation else { return };
        let merged = Polynomial::<T>::new(program, feature, inputs, orders);
        let kinds = Kinds::new(program, orders.iter().map(|order| &order.weights));
        let (weights, coefficients) = weights::for_all(kinds, |kind| merged.coefficients(program, kind).to_vec());
        let inputs: Vec<_> = inputs.iter().map(|input| self.values[input]).collect();
        let gradients =
            inputs.iter().filter(|_| backward).map(|&input| (gradient_of(input), self.adds(gradient_of(input))));
        let spec = gpu::Polynomial {
            gradients: gradients.collect(),
            nesting: merged.kernel.nesting().clone(),
            coefficients,
            width: padded::<T>(program.graph[feature].channels),
            inputs,
            output: if backward { self.gradient(feature) } else { self.values[&feature] },
        };
        self.push(gpu::Operation::Polynomial(spec), weights);
    }
}
