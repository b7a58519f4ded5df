//! The tensor executor's weight gradients on a GPU.
//!
//! All of burn's operations are compiled here, for each runtime. They only queue kernels, so this crate is not optimised.

use std::sync::Arc;

use burn_autodiff::Autodiff;
use burn_cubecl::{CubeBackend, CubeRuntime};
use burn_tensor::DType;
use cubecl::cuda::CudaRuntime;
use cubecl::wgpu::WgpuRuntime;
use mlipd_atoms::{DeviceError, System};
use mlipd_engine::gpu::{Gpu, Runtime};
use mlipd_engine::learning::{Learner, Loss};
use mlipd_engine::tensor;
use mlipd_models::Program;

struct OnGpu {
    gpu: Arc<Gpu>,
    learner: Box<dyn Learner>,
}

/// It computes in float32.
pub fn learner(gpu: Arc<Gpu>) -> Box<dyn Learner> {
    fn on<R: CubeRuntime>(device: R::Device) -> Box<dyn Learner> {
        Box::new(tensor::Learner::<Autodiff<CubeBackend<R, f32, i32, u32>>>(device, DType::F32))
    }
    let learner = match gpu.runtime().clone() {
        Runtime::Cuda(device) => on::<CudaRuntime>(device),
        Runtime::Wgpu(device) => on::<WgpuRuntime>(device),
    };
    Box::new(OnGpu { gpu, learner })
}

impl Learner for OnGpu {
    fn add_gradient(
        &mut self,
        program: &Arc<Program>,
        batch: (&[System], Loss),
        sums: &mut [Vec<f64>],
    ) -> Result<(), DeviceError> {
        self.gpu.lend(|| self.learner.add_gradient(program, batch, sums))?
    }
}
