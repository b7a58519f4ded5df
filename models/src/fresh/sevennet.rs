//! A new SevenNet (Park and others, J. Chem. Theory Comput. 20, 4857, 2024), with linear self-connections.

use super::Results;
use super::layers::Builder;
use super::layers::Sharing::{ByElement, Shared};
use crate::program::{Feature, Operation};

impl Builder<'_> {
    pub(super) fn sevennet(&mut self) -> Results {
        let (shape, channels) = (self.shape, self.shape.channels);
        let mut features = vec![self.linear("onehot_to_feature_x.linear", &[self.one], channels, ByElement)];
        let mut layers = Vec::new();
        for layer in 0..shape.layers {
            let name = |part: &str| format!("{layer}_{part}");
            let highest = if layer + 1 == shape.layers { 0 } else { shape.degree };
            let paths =
                self.messages([&name("self_interaction_1"), &name("convolution.weight_nn")], &features, highest);
            let mixed = |builder: &mut Self, degree: usize, role: &str| -> Feature {
                let [messages, own] = ["self_interaction_2", "self_connection"].map(|part| name(part) + role);
                let mut terms = builder.terms(&messages, &paths[degree], channels, Shared);
                terms.extend(builder.terms(&own, features.get(degree..=degree).unwrap_or(&[]), channels, Shared));
                builder.sum(terms)
            };
            let output = |degree: usize| {
                let input = mixed(self, degree, "");
                if degree == 0 {
                    return self.activated(input);
                }
                let gates = mixed(self, 0, &format!(".gates{degree}"));
                let gates = self.activated(gates);
                self.graph.push_like(input, Operation::Gate { input, gates })
            };
            features = (0..=highest).map(output).collect();
            layers.push(features.clone());
        }
        let hidden = self.linear("reduce_input_to_hidden", &features, channels.div_ceil(2), Shared);
        Results { readouts: vec![self.linear("reduce_hidden_to_energy", &[hidden], 1, Shared)], layers }
    }
}
