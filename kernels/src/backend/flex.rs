//! burn's CPU back end, whose tensors the SIMD kernels read where they lie.

use burn_flex::{Flex, FlexDevice, FlexTensor};
use burn_tensor::{DType, Element, FloatDType, Shape, TensorData, TensorMetadata};
use mlipd_fused::cpu::{InstructionSet, Real};

use super::{Gate, Launch, Transposed};
use crate::cpu;
use crate::error::Result;
use crate::segmented::Job;

fn isa() -> InstructionSet {
    cpu::instruction_set().expect("a launch follows its check")
}

/// Calls a generic function for the type of a tensor.
macro_rules! for_type_of {
    ($tensor:expr, $function:ident($($argument:expr),*)) => {
        if $tensor.dtype() == DType::F64 { $function::<f64>($($argument),*) } else { $function::<f32>($($argument),*) }
    };
}

impl Launch for Flex {
    fn mlipd_check(_: &FlexDevice, _: usize, _: FloatDType) -> Result<()> {
        cpu::instruction_set().map(drop)
    }

    fn mlipd_segmented(job: &Job, inputs: Vec<FlexTensor>) -> FlexTensor {
        for_type_of!(inputs[0], segmented(job, &Vec::from_iter(inputs.iter().map(contiguous))))
    }

    fn mlipd_gate(gate: Gate<FlexTensor>) -> FlexTensor {
        for_type_of!(gate.weights[0], gate_forward(&gate.map(contiguous)))
    }

    fn mlipd_gate_backward(gate: Gate<FlexTensor>, gradient: FlexTensor) -> Gate<FlexTensor> {
        for_type_of!(gradient, gate_backward(&gate.map(contiguous), &contiguous(&gradient)))
    }

    fn mlipd_triangle(factors: [FlexTensor; 2], Transposed(transposed): Transposed) -> FlexTensor {
        for_type_of!(factors[0], triangle(&factors.each_ref().map(contiguous), transposed))
    }
}

fn contiguous(tensor: &FlexTensor) -> FlexTensor {
    if tensor.layout().contiguous_offsets().is_some() { tensor.clone() } else { tensor.to_contiguous() }
}

fn values<T: Real + Element>(tensor: &FlexTensor) -> &[T] {
    if tensor.shape().num_elements() == 0 {
        &[]
    } else {
        tensor.as_slice().expect("it is contiguous, and of this type")
    }
}

fn from_values<T: Element>(values: Vec<T>, shape: impl Into<Shape>) -> FlexTensor {
    FlexTensor::from_data(TensorData::new(values, shape))
}

fn segmented<T: Real + Element>(job: &Job, inputs: &[FlexTensor]) -> FlexTensor {
    from_values(cpu::segmented::evaluate::<T>(isa(), job, &Vec::from_iter(inputs.iter().map(values))), job.shape())
}

fn gate_forward<T: Real + Element>(gate: &Gate<FlexTensor>) -> FlexTensor {
    from_values(
        cpu::gate::forward::<T>(isa(), &gate.map(values)),
        [gate.sources[0].shape()[0], gate.biases[0].shape()[1]],
    )
}

fn gate_backward<T: Real + Element>(gate: &Gate<FlexTensor>, gradient: &FlexTensor) -> Gate<FlexTensor> {
    let Gate { sources, weights, biases, epsilon, .. } =
        cpu::gate::backward::<T>(isa(), &gate.map(values), values(gradient));
    let like = |(values, tensor): (Vec<T>, &FlexTensor)| from_values(values, tensor.shape());
    let pair = |[a, b]: [Vec<T>; 2], tensors: &[FlexTensor; 2]| [(a, &tensors[0]), (b, &tensors[1])].map(like);
    let sources = sources.into_iter().zip(&gate.sources).map(like).collect();
    Gate { sources, weights: pair(weights, &gate.weights), biases: pair(biases, &gate.biases), mask: None, epsilon }
}

fn triangle<T: Real + Element>(factors: &[FlexTensor; 2], transposed: [bool; 2]) -> FlexTensor {
    let shape = factors[0].shape();
    let product = cpu::triangle::product::<T>(isa(), factors.each_ref().map(values), transposed, [shape[1], shape[3]]);
    from_values(product, shape)
}
