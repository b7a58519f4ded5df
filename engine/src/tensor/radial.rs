//! The radial networks. Each tensor comes with its derivative by the distance.

use burn_tensor::Tensor;
use burn_tensor::backend::Backend;
use mlipd_models::program::{Kind, LayerNorm, Network, Weights};

use super::geometry::Geometry;
use super::{Executor, activation};

impl<B: Backend> Executor<B> {
    /// `[edge, 1, output]`
    pub(super) fn radial(&self, network: &Network, geometry: &Geometry<B>) -> [Tensor<B, 3>; 2] {
        let [mut values, mut slopes] = geometry.basis.clone();
        for (index, layer) in network.layers.iter().enumerate() {
            [values, slopes] = [values, slopes].map(|part| part.matmul(self.shared(&layer.weights)));
            let ends = network.ends.iter().flatten().filter(|_| index == 0);
            for (end, atoms) in ends.zip([&geometry.centres, &geometry.neighbours]) {
                let shape = [geometry.kinds.len(), end.embedding.columns];
                let embedded = self.matrices(&end.embedding, &geometry.kinds).squeeze_dim::<2>(1).expand(shape);
                values = values + embedded.matmul(self.shared(&end.weights)).select(0, atoms.clone());
            }
            if let Some(bias) = &layer.bias {
                values = values + self.shared(bias);
            }
            if let Some(norm) = &layer.norm {
                [values, slopes] = self.normalise(norm, [values, slopes]);
            }
            if let Some([activated, derivatives]) = layer.activation.map(|each| activation::evaluate(each, &values)) {
                [values, slopes] = [activated, derivatives * slopes];
            }
        }
        let [factor, rate] = geometry.envelope.clone();
        [values.clone() * factor.clone(), slopes * factor + values * rate].map(|part| part.unsqueeze_dim(1))
    }

    fn normalise(&self, norm: &LayerNorm, parts: [Tensor<B, 2>; 2]) -> [Tensor<B, 2>; 2] {
        let [values, slopes] = parts.map(|part| part.clone() - part.mean_dim(1));
        let deviation = (values.clone().square().mean_dim(1) + norm.epsilon).sqrt();
        let [values, slopes] = [values, slopes].map(|part| part / deviation.clone());
        let slopes = slopes.clone() - values.clone() * (values.clone() * slopes).mean_dim(1);
        [values * self.shared(&norm.gain) + self.shared(&norm.bias), slopes * self.shared(&norm.gain)]
    }

    fn shared(&self, weights: &Weights) -> Tensor<B, 2> {
        self.matrices(weights, &[Kind::default()]).squeeze_dim(0)
    }
}
