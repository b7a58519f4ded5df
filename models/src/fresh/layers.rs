//! The layers that both families are made of, normalised as in e3nn: weights of variance 1, divided where they are used.

use mlipd_so3::wigner::coupling;

use super::{SILU, Shape, random_parameter};
use crate::program::{Convolution, Feature, Graph, Operation, RadialLayer, Term, Weights};

pub(super) struct Builder<'a> {
    pub graph: Graph,
    pub one: Feature,
    pub shape: &'a Shape<'a>,
    pub normal: &'a mut dyn FnMut() -> f64,
}

/// Whether each element has weights of its own.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sharing {
    Shared,
    ByElement,
}

impl Builder<'_> {
    pub fn weights(&mut self, name: String, [rows, columns]: [usize; 2], sharing: Sharing, deviation: f64) -> Weights {
        let by_element = sharing == Sharing::ByElement;
        let shape = &[self.shape.elements.len(), rows, columns][usize::from(!by_element)..];
        let parameter = self.graph.add_parameter(random_parameter(name, shape, deviation, self.normal));
        Weights::matrix(parameter, rows, columns).by_element(usize::from(by_element) * rows * columns)
    }

    /// A map of some features of one degree to so many channels.
    pub fn terms(&mut self, name: &str, inputs: &[Feature], columns: usize, sharing: Sharing) -> Vec<Term> {
        let copies = if sharing == Sharing::ByElement { self.shape.elements.len() } else { 1 };
        let fan_in: usize = inputs.iter().map(|&input| copies * self.graph[input].channels).sum();
        let term = |(index, &input): (usize, &Feature)| {
            let (degree, rows) = (self.graph[input].degree, self.graph[input].channels);
            let weights = self.weights(format!("{name}.l{degree}.{index}"), [rows, columns], sharing, 1.0);
            Term { input, weights: weights.scaled((fan_in as f64).sqrt().recip()) }
        };
        inputs.iter().enumerate().map(term).collect()
    }

    /// There must be one at least.
    pub fn sum(&mut self, terms: Vec<Term>) -> Feature {
        self.graph.push(self.graph[terms[0].input].degree, terms[0].weights.columns, Operation::Linear(terms))
    }

    pub fn linear(&mut self, name: &str, inputs: &[Feature], columns: usize, sharing: Sharing) -> Feature {
        let terms = self.terms(name, inputs, columns, sharing);
        self.sum(terms)
    }

    pub fn activated(&mut self, input: Feature) -> Feature {
        self.graph.push_like(input, Operation::Activation { input, activation: SILU })
    }

    /// A linear map of `features`, and then its sums over the neighbours: for each degree up to `highest`, every path to it.
    pub fn messages(
        &mut self,
        [linear, network]: [&str; 2],
        features: &[Feature],
        highest: usize,
    ) -> Vec<Vec<Feature>> {
        let &Shape { channels, harmonics, neighbours, radial_functions, radial_hidden, .. } = self.shape;
        let (mut paths, mut column) = (vec![Vec::new(); highest + 1], 0);
        for (l1, &feature) in features.iter().enumerate() {
            let input = self.linear(linear, &[feature], channels, Sharing::Shared);
            for harmonic in 0..=harmonics {
                for l3 in (l1.abs_diff(harmonic)..=highest.min(l1 + harmonic)).step_by(2) {
                    let coupling = coupling([l1, harmonic, l3]).into_iter().map(|each| each / neighbours).collect();
                    let path = Convolution { input, harmonic, coupling, network: self.graph.networks.len(), column };
                    paths[l3].push(self.graph.push(l3, channels, Operation::Convolution(path)));
                    column += channels;
                }
            }
        }
        let widths = [&[radial_functions], radial_hidden, &[column]].concat();
        let layer = |(index, pair): (usize, &[usize])| {
            let weights = self.weights(format!("{network}.layer{index}"), [pair[0], pair[1]], Sharing::Shared, 1.0);
            RadialLayer::new(
                weights.scaled((pair[0] as f64).sqrt().recip()),
                (index < radial_hidden.len()).then_some(SILU),
            )
        };
        let layers: Vec<_> = widths.windows(2).enumerate().map(layer).collect();
        self.graph.add_network(layers);
        paths
    }
}
