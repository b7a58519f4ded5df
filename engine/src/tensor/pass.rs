//! One batch through a program's operations, forward and then backward.

use burn_tensor::Tensor;
use burn_tensor::backend::Backend;
use mlipd_models::program::{Convolution, Feature, Node, Operation, PolynomialOrder};

use super::convolution::Messages;
use super::geometry::Geometry;
use super::polynomial::Terms;
use super::{Executor, activation};

pub(super) struct Pass<'a, B: Backend> {
    executor: &'a Executor<B>,
    geometry: &'a Geometry<B>,
    /// Of each network.
    radial: Vec<[Tensor<B, 3>; 2]>,
    /// `[atom, component, channel]` of each feature so far.
    values: Vec<Tensor<B, 3>>,
}

impl<'a, B: Backend> Pass<'a, B> {
    pub fn new(executor: &'a Executor<B>, geometry: &'a Geometry<B>) -> Self {
        let networks = executor.program.graph.networks.iter();
        let radial = networks.map(|network| executor.radial(network, geometry)).collect();
        Self { executor, geometry, radial, values: Vec::new() }
    }

    /// Each atom's [`Readouts`](crate::reduce::Readouts) and then its number of each property, and dE/dv of each edge.
    pub fn run(mut self) -> (Tensor<B, 2>, Tensor<B, 2>) {
        let (program, place, kinds) = (&self.executor.program, &self.executor.place, &self.geometry.kinds);
        let nodes = &program.graph.nodes;
        nodes.iter().for_each(|node| self.values.push(self.forward(node)));
        let readouts = [&program.readouts, &program.reference_readouts]
            .map(|all| all.iter().fold(place.zeros([kinds.len(), 1, 1]), |sum, &each| sum + self.value(each)));

        let ones = readouts[0].ones_like();
        let scales = program.scale.map_or(ones.clone(), |scale| ones * self.executor.matrices(&scale, kinds));
        let mut parts = vec![Vec::new(); nodes.len()];
        program.readouts.iter().for_each(|readout| parts[readout.0].push(scales.clone()));
        let mut edges = self.geometry.vectors.zeros_like();
        for feature in (0..nodes.len()).rev().map(Feature) {
            let Some(given) = parts[feature.0].drain(..).reduce(Tensor::add) else { continue };
            let gradients = self.backward(feature, given, &mut edges);
            for (input, gradient) in nodes[feature.0].operation.inputs().into_iter().zip(gradients) {
                parts[input.0].push(gradient);
            }
        }
        let properties = program.properties.iter().map(|property| self.value(property.feature));
        (Tensor::cat(readouts.into_iter().chain(properties).collect(), 1).squeeze_dim(2), edges)
    }

    fn value(&self, feature: Feature) -> Tensor<B, 3> {
        self.values[feature.0].clone()
    }

    fn messages(&self, path: &Convolution) -> Messages<'a, B> {
        Messages::new(
            (&self.executor.place, self.geometry),
            path,
            self.value(path.input),
            self.radial[path.network].clone(),
        )
    }

    /// The variables side by side, and the terms.
    fn terms(&self, inputs: &[Feature], orders: &[PolynomialOrder]) -> (Tensor<B, 3>, Vec<Terms<'a, B>>) {
        let variables = Tensor::cat(inputs.iter().map(|&input| self.value(input)).collect(), 1);
        let terms = Terms::all(self.executor, orders, &self.geometry.kinds, &variables);
        (variables, terms)
    }

    fn forward(&self, node: &Node) -> Tensor<B, 3> {
        let kinds = &self.geometry.kinds;
        let zeros = || self.executor.place.zeros([kinds.len(), node.components(), node.channels]);
        match &node.operation {
            Operation::One => zeros() + 1.0,
            &Operation::Condition { condition, first } => {
                let values = self.geometry.conditions.iter().flat_map(|conditions| {
                    let value = conditions[condition as usize];
                    (0..node.channels as i32)
                        .map(move |c| first.map_or(value, |first| f64::from(value == f64::from(first + c))))
                });
                self.executor.place.floats(values.collect(), [kinds.len(), 1, node.channels])
            }
            Operation::Sum(inputs) => inputs.iter().fold(zeros(), |sum, &input| sum + self.value(input)),
            Operation::Linear(terms) => (terms.iter()).fold(zeros(), |sum, term| {
                sum + self.value(term.input).matmul(self.executor.matrices(&term.weights, kinds))
            }),
            Operation::Convolution(path) => self.messages(path).forward(),
            Operation::Polynomial { inputs, orders } => {
                self.terms(inputs, orders).1.iter().fold(zeros(), |sum, terms| sum + terms.forward(node.components()))
            }
            &Operation::Activation { input, activation } => {
                let [value, _] = activation::evaluate(activation, &self.value(input));
                value
            }
            &Operation::Gate { input, gates } => self.value(input) * self.value(gates),
            &Operation::Normalise { input, density, offset } => self.value(input) / (self.value(density) + offset),
        }
    }

    /// The gradient of each of a feature's inputs, from its own. A convolution also adds to that of the `edges`.
    fn backward(&self, feature: Feature, given: Tensor<B, 3>, edges: &mut Tensor<B, 2>) -> Vec<Tensor<B, 3>> {
        let graph = &self.executor.program.graph;
        match &graph[feature].operation {
            Operation::One | Operation::Condition { .. } => Vec::new(),
            Operation::Sum(inputs) => vec![given; inputs.len()],
            Operation::Linear(terms) => {
                let matrices = terms.iter().map(|term| self.executor.matrices(&term.weights, &self.geometry.kinds));
                matrices.map(|matrix| given.clone().matmul(matrix.transpose())).collect()
            }
            Operation::Convolution(path) => {
                let (input, vectors) = self.messages(path).backward(given);
                *edges = edges.clone() + vectors;
                vec![input]
            }
            Operation::Polynomial { inputs, orders } => {
                let (variables, terms) = self.terms(inputs, orders);
                let parts = terms.iter().flat_map(|terms| terms.backward(&given, variables.dims()[1]));
                let sizes = inputs.iter().map(|&input| graph[input].components()).collect();
                parts.fold(variables.zeros_like(), Tensor::add).split_with_sizes(sizes, 1)
            }
            &Operation::Activation { input, activation } => {
                let [_, slope] = activation::evaluate(activation, &self.value(input));
                vec![given * slope]
            }
            &Operation::Gate { input, gates } => {
                vec![given.clone() * self.value(gates), (given * self.value(input)).sum_dim(1)]
            }
            &Operation::Normalise { density, offset, .. } => {
                let scaled = given / (self.value(density) + offset);
                vec![scaled.clone(), -(scaled * self.value(feature)).sum_dim(2).sum_dim(1)]
            }
        }
    }
}
