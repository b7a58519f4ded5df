//! Linear maps, and the layout that makes a sum of them one matrix product.

use std::collections::BTreeMap;

use mlipd_fused::cpu::Real;
use mlipd_fused::gpu::{self, Action, Product, View};
use mlipd_models::program::{Feature, Operation};

use super::{Builder, gradient_of};
use crate::gpu::weights;

/// With fewer channels on either side, a map is not worth a launch of its own.
const PRODUCT_CHANNELS: usize = 16;

impl<T: Real> Builder<'_, T> {
    /// Gives each feature an array. Messages that only the same linear maps read lie side by side in one.
    pub(super) fn lay_out(&mut self) {
        let (folded, graph, mut blocks) = (self.folded, &self.folded.program.graph, BTreeMap::<_, Vec<_>>::new());
        for feature in folded.features() {
            let users = folded.users(feature);
            let convolves = |feature: Feature| matches!(graph[feature].operation, Operation::Convolution(_));
            let message = match graph[feature].operation {
                Operation::Normalise { input, .. } => input,
                _ => feature,
            };
            let joins = convolves(message)
                && users.iter().all(|&user| matches!(graph[user].operation, Operation::Linear(_)))
                && !folded.is_result(feature);
            blocks
                .entry((folded.stage(feature), if joins { Ok(users) } else { Err(feature) }))
                .or_default()
                .push(feature);
        }
        for members in blocks.into_values() {
            let channels = members.iter().map(|&member| graph[member].channels).sum();
            let (block, mut first) = (self.array(graph[members[0]].components(), channels), 0);
            for member in members {
                self.values.insert(member, View { first, channels: graph[member].channels, ..block });
                first += graph[member].channels;
            }
        }
    }

    /// Computes a linear feature, or passes its gradient back.
    pub(super) fn linear(&mut self, feature: Feature, backward: bool) {
        let (folded, output) = (self.folded, self.values[&feature]);
        let wanted = folded.maps(feature).iter().filter(|map| !backward || folded.stage(map.input) > 0);
        let mut terms: Vec<_> = wanted.map(|map| (self.values[&map.input], map)).collect();
        // The widest comes first, since a product cannot add to its target.
        terms.sort_by_key(|(view, _)| (std::cmp::Reverse(view.stride), view.offset, view.first));
        for terms in terms.chunk_by(|a, b| a.0.offset == b.0.offset) {
            let block = View { first: 0, channels: terms[0].0.stride, ..terms[0].0 };
            let maps = &terms.iter().map(|&(_, map)| map).collect::<Vec<_>>();
            let (weights, lookup) = weights::stacked(folded.program, maps, output.channels, backward);
            let (input, target) = if backward { (gradient_of(output), gradient_of(block)) } else { (block, output) };
            let (shared, channels) = (lookup.head + lookup.element == 0, input.channels.min(target.channels));
            if !(Product::takes::<T>() && shared && channels >= PRODUCT_CHANNELS) {
                self.step_with(weights, Action::Linear(lookup), &[input], target);
            } else if self.adds(target) {
                let output = self.array(target.components, target.channels);
                self.push(gpu::Operation::Product(Product { input, output }), weights);
                self.step(Action::Copy, &[output], target);
            } else {
                self.push(gpu::Operation::Product(Product { input, output: target }), weights);
            }
        }
    }
}
