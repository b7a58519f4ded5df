//! Weight gradients by burn's autodiff, through the explicit backward.

use std::sync::Arc;

use burn_tensor::backend::AutodiffBackend;
use burn_tensor::{DType, Tensor};
use mlipd_atoms::{DeviceError, System};
use mlipd_models::Program;

use super::{Executor, read};
use crate::learning::{self, Loss, Seeds};
use crate::per_kind::kind_of;

/// A device of a back end, and the precision to compute in.
#[derive(Debug, Clone)]
pub struct Learner<B: AutodiffBackend>(pub B::Device, pub DType);

impl<B: AutodiffBackend> learning::Learner for Learner<B> {
    fn add_gradient(
        &mut self,
        program: &Arc<Program>,
        (batch, loss): (&[System], Loss),
        sums: &mut [Vec<f64>],
    ) -> Result<(), DeviceError> {
        let mut executor = Executor::<B>::new(program.clone(), self.0.clone(), self.1);
        for (parameter, _) in executor.parameters.iter_mut().zip(&*sums).filter(|(_, sums)| !sums.is_empty()) {
            *parameter = parameter.clone().require_grad();
        }
        let outputs = executor.outputs(batch);
        let (shape, mut factors) = (outputs.dims(), Vec::new());
        for (index, (system, rows, prediction)) in
            executor.predictions(batch, outputs.clone().inner())?.into_iter().enumerate()
        {
            let own = |property: usize, atom: usize| rows[atom][super::PROPERTIES + property];
            let seeds = Seeds::new((program, system), prediction, own, |prediction| loss(index, prediction));
            for (atom, force) in seeds.forces.iter().enumerate() {
                let scale = program.rescaling(kind_of(program, system, atom)).scale;
                factors.extend(force.iter().chain(seeds.virial.as_flattened()));
                factors.extend([seeds.energy * scale, seeds.energy]);
                factors.extend(seeds.properties.iter().map(|each| each[atom]));
            }
        }
        let gradients = (outputs * executor.place.floats(factors, shape)).sum().backward();
        let found = executor.parameters.iter().zip(sums).filter(|(_, sums)| !sums.is_empty());
        let (tensors, sums): (Vec<_>, Vec<_>) =
            found.filter_map(|(each, sums)| Some((each.grad(&gradients)?, sums))).unzip();
        if !tensors.is_empty() {
            sums.into_iter().flatten().zip(read(Tensor::cat(tensors, 0))?).for_each(|(sum, term)| *sum += term);
        }
        Ok(())
    }
}
