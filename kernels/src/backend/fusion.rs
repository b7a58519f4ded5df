//! burn's fusion, which its GPU back ends have by default. What it has queued is sent off before a kernel of ours.

use burn_fusion::stream::OperationStreams;
use burn_fusion::{Fusion, FusionBackend, NoOp, get_client};
use burn_ir::{InitOperationIr, OperationIr, OperationOutput};
use burn_tensor::ops::FloatTensor;
use burn_tensor::{FloatDType, TensorMetadata};

use super::{Gate, Launch, Transposed};
use crate::error::Result;
use crate::segmented::Job;

fn resolved<B: FusionBackend>(tensor: &FloatTensor<Fusion<B>>) -> FloatTensor<B> {
    tensor.client.resolve_tensor_float::<B>(tensor.clone())
}

fn registered<B: FusionBackend>(tensor: FloatTensor<B>) -> FloatTensor<Fusion<B>> {
    let (client, shape, dtype) = (get_client::<B>(&B::float_device(&tensor)), tensor.shape(), tensor.dtype());
    let start = InitOperationIr::create(shape, dtype, || client.register_tensor_handle(B::float_tensor_handle(tensor)));
    client.register(OperationStreams::default(), OperationIr::Init(start), NoOp::<B>::new()).output()
}

impl<B: Launch + FusionBackend> Launch for Fusion<B> {
    fn mlipd_check(device: &Self::Device, tensors: usize, precision: FloatDType) -> Result<()> {
        B::mlipd_check(device, tensors, precision)
    }

    fn mlipd_segmented(job: &Job, inputs: Vec<FloatTensor<Self>>) -> FloatTensor<Self> {
        registered::<B>(B::mlipd_segmented(job, inputs.iter().map(resolved::<B>).collect()))
    }

    fn mlipd_gate(gate: Gate<FloatTensor<Self>>) -> FloatTensor<Self> {
        registered::<B>(B::mlipd_gate(gate.map(resolved::<B>)))
    }

    fn mlipd_gate_backward(gate: Gate<FloatTensor<Self>>, gradient: FloatTensor<Self>) -> Gate<FloatTensor<Self>> {
        B::mlipd_gate_backward(gate.map(resolved::<B>), resolved::<B>(&gradient))
            .map(|each| registered::<B>(each.clone()))
    }

    fn mlipd_triangle(factors: [FloatTensor<Self>; 2], transposed: Transposed) -> FloatTensor<Self> {
        registered::<B>(B::mlipd_triangle(factors.each_ref().map(resolved::<B>), transposed))
    }
}
