//! Activations, with their derivatives.

use burn_tensor::Tensor;
use burn_tensor::backend::Backend;
use mlipd_models::program::{Activation, Function};

/// The value and the derivative.
pub(super) fn evaluate<B: Backend, const D: usize>(activation: Activation, input: &Tensor<B, D>) -> [Tensor<B, D>; 2] {
    let x = || input.clone();
    let sigmoid = || ((x() / 2.0).tanh() + 1.0) / 2.0;
    let result = match activation.function {
        Function::Silu => [x() * sigmoid(), sigmoid() * (x() * (-sigmoid() + 1.0) + 1.0)],
        Function::Tanh => [x().tanh(), -x().tanh().square() + 1.0],
        Function::Sigmoid => [sigmoid(), sigmoid() * (-sigmoid() + 1.0)],
        Function::Relu => [x().clamp_min(0.0), x().sign().clamp_min(0.0)],
        Function::Elu => [x().clamp_min(0.0) + x().clamp_max(0.0).exp() - 1.0, x().clamp_max(0.0).exp()],
        Function::Abs => [x().abs(), x().sign()],
        Function::ShiftedSoftplus => {
            [x().clamp_min(0.0) + (-x().abs()).exp().log1p() - std::f64::consts::LN_2, sigmoid()]
        }
        Function::TanhOfSquare => [x().square().tanh(), x() * 2.0 * (-x().square().tanh().square() + 1.0)],
    };
    result.map(|part| part * activation.scale)
}
