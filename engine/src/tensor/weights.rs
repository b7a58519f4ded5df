//! Views of the parameters.

use std::collections::BTreeMap;

use burn_tensor::Tensor;
use burn_tensor::backend::Backend;
use mlipd_models::program::{Kind, Weights};

use super::Executor;

impl<B: Backend> Executor<B> {
    /// `[kind, row, column]`. Where all of `kinds` have the same matrix there is only that one.
    pub(super) fn matrices(&self, weights: &Weights, kinds: &[Kind]) -> Tensor<B, 3> {
        let distinct: BTreeMap<usize, Kind> = kinds.iter().map(|&kind| (weights.start(kind), kind)).collect();
        let entries = self.place.indices(distinct.values().flat_map(|&kind| weights.entries(kind)));
        let matrices = self.parameters[weights.parameter].clone().select(0, entries) * weights.scale;
        let matrices = matrices.reshape([distinct.len(), weights.rows, weights.columns]);
        if distinct.len() == 1 {
            return matrices;
        }
        matrices.select(0, self.place.indices(kinds.iter().map(|&kind| distinct.range(..weights.start(kind)).count())))
    }
}
