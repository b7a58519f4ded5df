//! The convolution.

use burn_tensor::Tensor;
use burn_tensor::backend::Backend;
use mlipd_models::program::Convolution;

use super::Place;
use super::geometry::Geometry;

/// The factors of one path's messages.
pub(super) struct Messages<'a, B: Backend> {
    place: &'a Place<B>,
    geometry: &'a Geometry<B>,
    /// Where its harmonics begin, and how many there are.
    harmonics: (usize, usize),
    /// `[m₂, m₁ × m₃]`
    coupling: Tensor<B, 2>,
    /// `[edge, m₁, m₃]`: the coupling, summed with the harmonics.
    matrices: Tensor<B, 3>,
    /// `[edge, m₁, channel]`
    sent: Tensor<B, 3>,
    radial: [Tensor<B, 3>; 2],
}

impl<'a, B: Backend> Messages<'a, B> {
    pub fn new(
        (place, geometry): (&'a Place<B>, &'a Geometry<B>),
        path: &Convolution,
        input: Tensor<B, 3>,
        radial: [Tensor<B, 3>; 2],
    ) -> Self {
        let sent = input.select(0, geometry.neighbours.clone());
        let ([edges, d1, channels], d2) = (sent.dims(), 2 * path.harmonic + 1);
        let (d3, first) = (path.coupling.len() / (d1 * d2), path.harmonic.pow(2));
        let coupling = place.floats(path.coupling.clone(), [d1, d2, d3]).swap_dims(0, 1).reshape([d2, d1 * d3]);
        let matrices =
            geometry.harmonics.clone().narrow(1, first, d2).matmul(coupling.clone()).reshape([edges, d1, d3]);
        let radial = radial.map(|part| part.narrow(2, path.column, channels));
        Self { place, geometry, harmonics: (first, d2), coupling, matrices, sent, radial }
    }

    fn sum_at(&self, ends: &Tensor<B, 1, burn_tensor::Int>, values: Tensor<B, 3>) -> Tensor<B, 3> {
        self.place.sum_into(self.geometry.kinds.len(), 0, ends, values)
    }

    pub fn forward(&self) -> Tensor<B, 3> {
        let messages = self.matrices.clone().transpose().matmul(self.sent.clone() * self.radial[0].clone());
        self.sum_at(&self.geometry.centres, messages)
    }

    /// The gradients of the input and of the edges' vectors, from that of the output.
    pub fn backward(&self, given: Tensor<B, 3>) -> (Tensor<B, 3>, Tensor<B, 2>) {
        let (geometry, [values, slopes], (first, count)) = (self.geometry, self.radial.clone(), self.harmonics);
        let given = given.select(0, geometry.centres.clone());
        let (pulled, [edges, d1, d3]) = (self.matrices.clone().matmul(given.clone()), self.matrices.dims());
        let by_distance = (pulled.clone() * self.sent.clone() * slopes).sum_dim(2).sum_dim(1).reshape([edges, 1]);
        let by_matrix = (self.sent.clone() * values.clone()).matmul(given.transpose()).reshape([edges, d1 * d3]);
        let by_harmonic = by_matrix.matmul(self.coupling.clone().transpose()).unsqueeze_dim(2);
        let turning = (by_harmonic * geometry.harmonic_slopes.clone().narrow(1, first, count)).sum_dim(1);
        (
            self.sum_at(&geometry.neighbours, pulled * values),
            by_distance * geometry.directions.clone() + turning.squeeze_dim(1),
        )
    }
}
