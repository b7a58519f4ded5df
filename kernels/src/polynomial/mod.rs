//! Polynomials in many variables, at many points. Both kinds are segmented polynomials of (points, coefficients).

mod dense;
mod fit;
mod random;
mod sparse;

use burn_tensor::backend::Backend;
use burn_tensor::{Tensor, TensorCreationOptions, TensorData};

pub use self::dense::{DensePolynomial, DensePolynomialRecord};
pub use self::sparse::{SparsePolynomial, SparsePolynomialRecord};
use crate::error::{Result, ensure};
use crate::{Error, KernelBackend, Options, SegmentedPolynomial};

/// How many monomials of a degree there are, or a number too large for any use.
pub(crate) fn monomials(variables: usize, degree: usize) -> usize {
    let next = |count: usize, k: usize| Some(count.checked_mul(variables.checked_add(k)?)? / (k + 1));
    (0..degree).try_fold(1, next).unwrap_or(usize::MAX)
}

/// The coefficients are public, and a record may have replaced them too.
fn checked<B: Backend>(polynomial: &SegmentedPolynomial, coefficients: Tensor<B, 1>) -> Result<Tensor<B, 1>> {
    let ([given], needed) = (coefficients.dims(), polynomial.inputs()[1].size());
    ensure!(given == needed, Shape, "there are {given} coefficients, and the polynomial has {needed}");
    Ok(coefficients)
}

fn operands<B: Backend>(
    polynomial: &SegmentedPolynomial,
    points: Tensor<B, 2>,
    coefficients: Tensor<B, 1>,
) -> Result<[Tensor<B, 2>; 2]> {
    let (shape, variables) = (points.dims(), polynomial.inputs()[0].size());
    ensure!(shape[1] == variables, Shape, "the points have the shape {shape:?}, and must be [points, {variables}]");
    Ok([points, checked(polynomial, coefficients)?.unsqueeze()])
}

fn evaluate<B: KernelBackend>(
    polynomial: &SegmentedPolynomial,
    points: Tensor<B, 2>,
    coefficients: Tensor<B, 1>,
) -> Result<Tensor<B, 1>> {
    Ok(polynomial.evaluate(&operands(polynomial, points, coefficients)?, &Options::default())?.remove(0).squeeze_dim(1))
}

fn gradient<B: KernelBackend>(
    polynomial: &SegmentedPolynomial,
    points: Tensor<B, 2>,
    coefficients: Tensor<B, 1>,
) -> Result<Tensor<B, 2>> {
    let ones = Tensor::ones([points.dims()[0], 1], (&points.device(), points.dtype()));
    polynomial.gradient(0, &operands(polynomial, points, coefficients)?, &[ones], &Options::default())
}

fn to_host<B: Backend, const D: usize>(tensor: Tensor<B, D>) -> Result<Vec<f64>> {
    Ok(tensor.try_into_data().map_err(|error| Error::Device(error.to_string()))?.iter::<f64>().collect())
}

fn to_device<B: Backend>(values: Vec<f64>, options: impl Into<TensorCreationOptions<B>>) -> Tensor<B, 1> {
    let shape = [values.len()];
    Tensor::from_data(TensorData::new(values, shape), options)
}
