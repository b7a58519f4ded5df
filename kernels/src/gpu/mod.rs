//! The kernels for GPUs, in CubeCL. Matrix products are burn's, which tunes them and keeps its choices on disk.
//!
//! Launches are checked on the device, so no index can reach outside a buffer.

// CubeCL's macro has no `+=` for some of its types, and no iterators.
#![allow(clippy::assign_op_pattern)]

mod gate;
#[cfg(test)]
mod nvrtc;
mod segmented;
mod stage;
mod terms;

use burn_cubecl::kernel::into_contiguous;
use burn_cubecl::ops::numeric::empty_device_contiguous_dtype;
use burn_cubecl::tensor::CubeTensor;
use burn_cubecl::{BoolElement, CubeBackend, CubeRuntime, FloatElement, IntElement};
use burn_tensor::ops::FloatTensorOps;
use burn_tensor::{DType, FloatDType, Shape};
use cubecl::prelude::*;

pub(crate) use self::stage::Stage;
use crate::backend::{Gate, Launch, Transposed};
use crate::error::{Result, ensure};
use crate::segmented::Job;

/// The units of a cube that need nothing of each other.
const UNITS: u32 = 128;

/// The buffers of a launch beside the tensors that it reads: constants, temporaries, three tables, the output, and CubeCL's sizes.
const OTHER_BUFFERS: usize = 7;

impl<R: CubeRuntime, F: FloatElement, I: IntElement, T: BoolElement> Launch for CubeBackend<R, F, I, T> {
    fn mlipd_check(device: &R::Device, tensors: usize, precision: FloatDType) -> Result<()> {
        let client = R::client(device);
        let (properties, name) = (client.properties(), R::name(&client));
        let known = !properties.type_usage(DType::from(precision).into()).is_empty();
        ensure!(known, Device, "burn does not compute in {precision:?} on this device ({name})");
        let most = (properties.hardware.max_bindings as usize).saturating_sub(OTHER_BUFFERS);
        ensure!(tensors <= most, Device, "this device ({name}) takes {most} tensors in a launch, and not {tensors}");
        Ok(())
    }

    fn mlipd_segmented(job: &Job, inputs: Vec<CubeTensor<R>>) -> CubeTensor<R> {
        segmented::evaluate(job, inputs)
    }

    fn mlipd_gate(gate: Gate<CubeTensor<R>>) -> CubeTensor<R> {
        gate::forward::<R, Self>(&gate)
    }

    fn mlipd_gate_backward(gate: Gate<CubeTensor<R>>, gradient: CubeTensor<R>) -> Gate<CubeTensor<R>> {
        gate::backward::<R, Self>(&gate, gradient)
    }

    /// A matrix product for each channel.
    fn mlipd_triangle([first, second]: [CubeTensor<R>; 2], Transposed(transposed): Transposed) -> CubeTensor<R> {
        let matrices = |factor, turned| {
            into_contiguous(Self::float_permute(factor, if turned { &[0, 3, 2, 1] } else { &[0, 3, 1, 2] }))
        };
        let product = Self::float_matmul(matrices(first, transposed[0]), matrices(second, !transposed[1]));
        into_contiguous(Self::float_permute(product, &[0, 2, 3, 1]))
    }
}

/// A tensor with anything in it, of the type and on the device of another.
fn empty<R: CubeRuntime>(like: &CubeTensor<R>, shape: impl Into<Shape>) -> CubeTensor<R> {
    empty_device_contiguous_dtype(like.client.clone(), like.device.clone(), shape.into(), like.dtype)
}

fn upload<R: CubeRuntime>(like: &CubeTensor<R>, bytes: &[u8], dtype: DType) -> CubeTensor<R> {
    let (handle, shape) = (like.client.create_from_slice(bytes), [bytes.len() / dtype.size()].into());
    CubeTensor::new_contiguous(like.client.clone(), like.device.clone(), shape, handle, dtype)
}

fn integers<R: CubeRuntime>(like: &CubeTensor<R>, values: &[u32]) -> CubeTensor<R> {
    upload(like, bytemuck::cast_slice(values), DType::U32)
}

/// In the precision of another tensor.
fn numbers<R: CubeRuntime>(like: &CubeTensor<R>, values: &[f64]) -> CubeTensor<R> {
    let narrow = Vec::from_iter(values.iter().map(|&value| value as f32));
    upload(
        like,
        if like.dtype == DType::F64 { bytemuck::cast_slice(values) } else { bytemuck::cast_slice(&narrow) },
        like.dtype,
    )
}

fn array<R: CubeRuntime>(tensor: &CubeTensor<R>) -> ArrayArg<R> {
    into_contiguous(tensor.clone()).into_array_arg()
}

/// Enough cubes of [`UNITS`] for so many.
fn cubes<R: CubeRuntime>(client: &ComputeClient<R>, units: usize) -> (CubeCount, CubeDim) {
    let cube = CubeDim::new_1d(UNITS);
    (cubecl::calculate_cube_count_elemwise(client, units, cube), cube)
}
