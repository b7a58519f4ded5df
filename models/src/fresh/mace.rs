//! A new MACE (Batatia and others, NeurIPS 2022), as `mace_run_train` makes it by default.

use std::collections::BTreeMap;

use super::Results;
use super::layers::Sharing::{ByElement, Shared};
use super::layers::{Builder, coupling};
use crate::program::{Feature, Operation, PolynomialOrder, PolynomialTerm};

const READOUT_HIDDEN: usize = 16;

/// Smaller constants are the rounding noise of zeros.
const NOISE: f64 = 1e-12;

/// One way to couple some factors, one after another.
struct Path {
    even: bool,
    /// For each component, the constant of each monomial.
    components: Vec<BTreeMap<Vec<usize>, f64>>,
}

impl Path {
    /// Its products with one more factor.
    fn longer(&self, harmonics: usize) -> impl Iterator<Item = Self> {
        let l1 = self.components.len() / 2;
        (0..=harmonics).flat_map(move |l2| (l1.abs_diff(l2)..=l1 + l2).map(move |l3| self.times([l1, l2, l3])))
    }

    fn times(&self, degrees @ [_, l2, l3]: [usize; 3]) -> Self {
        let (d2, d3) = (2 * l2 + 1, 2 * l3 + 1);
        let mut components = vec![BTreeMap::new(); d3];
        for (index, constant) in coupling(degrees).into_iter().enumerate().filter(|(_, constant)| *constant != 0.0) {
            for (factors, earlier) in &self.components[index / (d2 * d3)] {
                let mut factors = [&factors[..], &[l2 * l2 + index / d3 % d2]].concat();
                factors.sort_unstable();
                *components[index % d3].entry(factors).or_default() += earlier * constant;
            }
        }
        Self { even: self.even == (l2 % 2 == 0), components }
    }
}

impl Builder<'_> {
    pub(super) fn mace(&mut self) -> Results {
        let (shape, channels) = (self.shape, self.shape.channels);
        let mut orders = vec![vec![Path { even: true, components: vec![[(Vec::new(), 1.0)].into()] }]];
        for order in 0..shape.correlation {
            orders.push(orders[order].iter().flat_map(|path| path.longer(shape.harmonics)).collect());
        }
        let mut features = vec![self.linear("node_embedding.linear", &[self.one], channels, ByElement)];
        let mut results = Results { readouts: Vec::new(), layers: Vec::new() };
        for layer in 0..shape.layers {
            let (name, last) = (|part: &str| format!("interactions.{layer}.{part}"), layer + 1 == shape.layers);
            let paths = self.messages([&name("linear_up"), &name("conv_tp_weights")], &features, shape.harmonics);
            let mut messages: Vec<_> =
                paths.iter().map(|all| self.linear(&name("linear"), all, channels, Shared)).collect();
            // The first layer has no skip connection, so a lone atom has its reference energy.
            if layer == 0 {
                messages
                    .iter_mut()
                    .for_each(|each| *each = self.linear(&name("skip_tp"), &[*each], channels, ByElement));
            }
            let output = |degree: usize| {
                let product = self.contraction(layer, &messages, degree, &orders[1..]);
                let mut terms = self.terms(&format!("products.{layer}.linear"), &[product], channels, Shared);
                if layer > 0 {
                    terms.extend(self.terms(&name("skip_tp"), &features[degree..=degree], channels, ByElement));
                }
                self.sum(terms)
            };
            features = (0..=if last { 0 } else { shape.degree }).map(output).collect();
            let mut read = features[0];
            if last {
                read = self.linear(&format!("readouts.{layer}.hidden"), &[read], READOUT_HIDDEN, Shared);
                read = self.activated(read);
            }
            results.readouts.push(self.linear(&format!("readouts.{layer}.linear"), &[read], 1, Shared));
            results.layers.push(features.clone());
        }
        results
    }

    /// Paths that repeat another stay, as in mace-torch, since they set how fast each product is learnt.
    fn contraction(&mut self, layer: usize, inputs: &[Feature], degree: usize, orders: &[Vec<Path>]) -> Feature {
        let order = |(index, paths): (usize, &Vec<Path>)| {
            let paths = paths
                .iter()
                .filter(|path| (path.components.len() / 2, path.even) == (degree, degree.is_multiple_of(2)));
            let mut terms = Vec::new();
            for (row, path) in paths.clone().enumerate() {
                for (component, monomials) in path.components.iter().enumerate() {
                    let kept = monomials.iter().filter(|(_, constant)| constant.abs() > NOISE);
                    terms.extend(kept.map(|(all, &constant)| PolynomialTerm {
                        component,
                        factors: all.clone(),
                        row,
                        constant,
                    }));
                }
            }
            let (name, rows) = (format!("products.{layer}.contraction.l{degree}.order{}", index + 1), paths.count());
            PolynomialOrder {
                weights: self.weights(name, [rows, self.shape.channels], ByElement, 1.0 / rows as f64),
                terms,
            }
        };
        let orders = orders.iter().enumerate().map(order).collect();
        self.graph.push(degree, self.shape.channels, Operation::Polynomial { inputs: inputs.to_vec(), orders })
    }
}
