//! A new MACE (Batatia and others, NeurIPS 2022), as `mace_run_train` makes it by default.

use mlipd_so3::{Coupled, Irrep, NOISE};

use super::Results;
use super::layers::Builder;
use super::layers::Sharing::{ByElement, Shared};
use crate::program::{Feature, Operation, PolynomialOrder, PolynomialTerm};

const READOUT_HIDDEN: usize = 16;

impl Builder<'_> {
    pub(super) fn mace(&mut self) -> Results {
        let (shape, channels) = (self.shape, self.shape.channels);
        let mut orders = vec![vec![Coupled::one()]];
        for order in 0..shape.correlation {
            let longer = orders[order].iter().flat_map(|path| {
                let factors = (0..=shape.harmonics).map(Irrep::harmonic);
                factors.flat_map(move |factor| {
                    path.irrep.times(factor).map(move |irrep| path.times(factor, factor.degree.pow(2), irrep))
                })
            });
            orders.push(longer.collect());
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
    fn contraction(&mut self, layer: usize, inputs: &[Feature], degree: usize, orders: &[Vec<Coupled>]) -> Feature {
        let order = |(index, paths): (usize, &Vec<Coupled>)| {
            let paths = paths.iter().filter(|path| path.irrep == Irrep::harmonic(degree));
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
