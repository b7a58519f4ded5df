//! What a back end of burn must be able to launch.

mod autodiff;
mod flex;
#[cfg(feature = "fusion")]
mod fusion;

use burn_tensor::backend::Backend;
use burn_tensor::ops::FloatTensor;
use burn_tensor::{DType, FloatDType, Tensor, TensorPrimitive};

use crate::error::{Result, ensure};
use crate::segmented::Job;

/// A back end that has these kernels: `Flex`, every CubeCL one with the features `gpu` and `fusion`, and `Autodiff` of any of them.
///
/// Bound a model by it in place of `Backend`. It cannot be implemented elsewhere.
pub trait KernelBackend: Launch {}

impl<B: Launch> KernelBackend for B {}

/// The tensors of a launch have been checked, and are all `F32` or all `F64`.
///
/// Users' generic code sees these methods, so their names are none that it would use, and it cannot make their arguments.
pub trait Launch: Backend {
    /// Why the device cannot take this many tensors of one precision in a launch.
    #[doc(hidden)]
    fn mlipd_check(device: &Self::Device, tensors: usize, precision: FloatDType) -> Result<()>;

    #[doc(hidden)]
    fn mlipd_segmented(job: &Job, inputs: Vec<FloatTensor<Self>>) -> FloatTensor<Self>;

    #[doc(hidden)]
    fn mlipd_gate(gate: Gate<FloatTensor<Self>>) -> FloatTensor<Self>;

    /// The gradient by each tensor but the mask, given that by the output.
    #[doc(hidden)]
    fn mlipd_gate_backward(gate: Gate<FloatTensor<Self>>, gradient: FloatTensor<Self>) -> Gate<FloatTensor<Self>>;

    /// `output[b, i, j, c] = Σₖ first[b, i, k, c] second[b, j, k, c]`.
    #[doc(hidden)]
    fn mlipd_triangle(factors: [FloatTensor<Self>; 2], transposed: Transposed) -> FloatTensor<Self>;
}

/// Whether each factor of a triangle has k first.
#[derive(Debug, Clone, Copy)]
pub struct Transposed(pub [bool; 2]);

/// `mask × (n(first source) W₀ + b₀) × sigmoid(n(last source) W₁ + b₁)`, where n gives a row the mean 0 and the variance 1.
#[derive(Debug, Clone)]
pub struct Gate<T> {
    /// One or two, as `[row, channel]`.
    pub sources: Vec<T>,
    /// `[channel, output]`
    pub weights: [T; 2],
    /// `[1, output]`
    pub biases: [T; 2],
    /// `[row, 1]`
    pub mask: Option<T>,
    /// What is added to a variance.
    pub epsilon: f64,
}

impl<T> Gate<T> {
    /// The source of the projection (0) or of the gate (1).
    pub fn source_of(&self, side: usize) -> usize {
        side.min(self.sources.len() - 1)
    }

    pub fn map<'a, U>(&'a self, convert: impl Fn(&'a T) -> U) -> Gate<U> {
        Gate {
            sources: self.sources.iter().map(&convert).collect(),
            weights: self.weights.each_ref().map(&convert),
            biases: self.biases.each_ref().map(&convert),
            mask: self.mask.as_ref().map(&convert),
            epsilon: self.epsilon,
        }
    }
}

pub(crate) fn primitive<B: Backend, const D: usize>(tensor: Tensor<B, D>) -> FloatTensor<B> {
    tensor.into_primitive().tensor()
}

pub(crate) fn tensor<B: Backend, const D: usize>(primitive: FloatTensor<B>) -> Tensor<B, D> {
    Tensor::from_primitive(TensorPrimitive::Float(primitive))
}

/// The precision to compute in for some tensors, of which there is at least one, if they can meet in a launch.
pub(crate) fn precision<B: Launch>(
    tensors: impl Iterator<Item = (B::Device, DType)>,
    asked: Option<FloatDType>,
) -> Result<FloatDType> {
    let tensors = Vec::from_iter(tensors);
    let first = &tensors[0].0;
    for (device, dtype) in &tensors {
        ensure!(device == first, Device, "the tensors are on {first:?} and on {device:?}");
        ensure!(dtype.is_float(), Device, "a tensor is quantised; dequantise it first");
    }
    let widest = if tensors.iter().any(|(_, dtype)| *dtype == DType::F64) { FloatDType::F64 } else { FloatDType::F32 };
    let math = asked.unwrap_or(widest);
    let known = matches!(math, FloatDType::F32 | FloatDType::F64);
    ensure!(known, Definition, "the arithmetic can be in F32 or F64, and not in {math:?}");
    B::mlipd_check(first, tensors.len(), math).map(|()| math)
}
