//! A program in plain tensor operations, on any of burn's back ends.
//!
//! It is the reference for the fused kernels, and shares nothing with them: it folds no maps, tabulates nothing, and
//! keeps every message in memory. Its backward is written out in tensor operations too, so burn's autodiff can
//! differentiate a force by the parameters.

mod activation;
mod convolution;
mod geometry;
mod learner;
mod pass;
mod polynomial;
mod radial;
mod weights;

use std::sync::Arc;

use burn_tensor::backend::Backend;
use burn_tensor::{DType, IndexingUpdateOp, Int, Tensor, TensorData};
use mlipd_atoms::{DeviceError, Potential, Prediction, System};
use mlipd_models::Program;

use self::geometry::Geometry;
pub use self::learner::Learner;
use self::pass::Pass;
use crate::reduce;

/// A program with its parameters on a device.
#[derive(Debug, Clone)]
pub struct Executor<B: Backend> {
    program: Arc<Program>,
    place: Place<B>,
    /// Each of the program's, flattened. Those of the radial basis are read from the program itself.
    parameters: Vec<Tensor<B, 1>>,
}

/// Where the readouts begin among an atom's [outputs](Executor::outputs), and where the properties do.
const READOUTS: usize = 12;
const PROPERTIES: usize = 14;

/// A system, the outputs of each of its atoms, and what they add up to.
type Found<'a> = (&'a System, Vec<Vec<f64>>, Prediction);

fn read<B: Backend, const D: usize>(tensor: Tensor<B, D>) -> Result<Vec<f64>, DeviceError> {
    Ok(tensor.try_into_data().map_err(|error| DeviceError::Lost(error.to_string()))?.iter().collect())
}

/// Where tensors are made, and in which precision.
#[derive(Debug, Clone)]
struct Place<B: Backend> {
    device: B::Device,
    dtype: DType,
}

impl<B: Backend> Place<B> {
    fn floats<const D: usize>(&self, values: Vec<f64>, shape: [usize; D]) -> Tensor<B, D> {
        Tensor::from_data(TensorData::new(values, shape), (&self.device, self.dtype))
    }

    fn zeros<const D: usize>(&self, shape: [usize; D]) -> Tensor<B, D> {
        Tensor::zeros(shape, (&self.device, self.dtype))
    }

    fn indices(&self, values: impl IntoIterator<Item = usize>) -> Tensor<B, 1, Int> {
        let values: Vec<i64> = values.into_iter().map(|index| index as i64).collect();
        let count = values.len();
        Tensor::from_data(TensorData::new(values, [count]), &self.device)
    }

    /// Adds each slice of `values` along an `axis` to the one of `count` that `targets` names.
    fn sum_into<const D: usize>(
        &self,
        count: usize,
        axis: usize,
        targets: &Tensor<B, 1, Int>,
        values: Tensor<B, D>,
    ) -> Tensor<B, D> {
        let mut shape = values.dims();
        shape[axis] = count;
        self.zeros(shape).select_assign(axis, targets.clone(), values, IndexingUpdateOp::Add)
    }
}

impl<B: Backend> Executor<B> {
    /// It computes in `dtype`.
    pub fn new(program: Arc<Program>, device: B::Device, dtype: DType) -> Self {
        let place = Place { device, dtype };
        let parameters = program.graph.parameters.iter().map(|each| {
            let values: Vec<f64> = each.values.iter().collect();
            let count = values.len();
            place.floats(values, [count])
        });
        Self { parameters: parameters.collect(), program, place }
    }

    /// What the network gives each atom of all systems, without reference energies and the repulsion: its force;
    /// `½ Σ v ⊗ dE/dv` over the edges from it and to it; the sum of its readouts, before the program's scale, and that of
    /// its reference readouts; and its number of each property.
    fn outputs(&self, batch: &[System]) -> Tensor<B, 2> {
        let geometry = Geometry::new(&self.program, batch, &self.place);
        let (readouts, gradients) = Pass::new(self, &geometry).run();
        let (atoms, edges) = (geometry.kinds.len(), gradients.dims()[0]);
        let sum = |ends, values| self.place.sum_into(atoms, 0, ends, values);
        let products = geometry.vectors.clone().unsqueeze_dim::<3>(2) * gradients.clone().unsqueeze_dim(1);
        let forces = sum(&geometry.centres, gradients.clone()) - sum(&geometry.neighbours, gradients);
        let halves = products.reshape([edges, 9]) / 2.0;
        let virials = sum(&geometry.centres, halves.clone()) + sum(&geometry.neighbours, halves);
        Tensor::cat(vec![forces, virials, readouts], 1)
    }

    fn predictions<'a>(
        &self,
        batch: &'a [System],
        outputs: Tensor<impl Backend, 2>,
    ) -> Result<Vec<Found<'a>>, DeviceError> {
        let (width, numbers) = (outputs.dims()[1], read(outputs)?);
        let mut rows = numbers.chunks(width).map(Vec::from);
        let found = batch.iter().map(|system| {
            let own: Vec<_> = rows.by_ref().take(system.structure.atoms()).collect();
            let prediction = reduce::prediction(&self.program, system, |atom, sums| {
                sums.add_atom(|index| own[atom][index]);
                [own[atom][READOUTS], own[atom][READOUTS + 1]]
            });
            (system, own, prediction)
        });
        Ok(found.collect())
    }
}

impl<B: Backend> Potential for Executor<B> {
    fn evaluate(&self, batch: &[System], _: usize) -> Result<Vec<Prediction>, DeviceError> {
        Ok(self.predictions(batch, self.outputs(batch))?.into_iter().map(|(.., prediction)| prediction).collect())
    }

    fn release(&self) {}
}
