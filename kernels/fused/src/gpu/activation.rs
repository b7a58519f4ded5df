//! Functions of one number, with their derivatives.
//!
//! They are built on one series for eˣ, since Vulkan has none in float64 and promises few digits in float32.

use std::f64::consts::{LN_2, LOG2_E};

use cubecl::prelude::*;

use super::batch::constant;

/// The functions, as `mlipd_models` defines them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Function {
    Silu,
    Tanh,
    Sigmoid,
    Relu,
    Elu,
    Abs,
    ShiftedSoftplus,
    TanhOfSquare,
}

/// The first bits of ln 2, whose products with small integers are exact.
const LN_2_HIGH: f64 = 0.693359375;

/// Of a series whose terms gain as many digits as the type has, the terms that float64 needs or half of them.
fn terms<F>(float64: usize) -> usize {
    float64 * size_of::<F>() / 8
}

/// exp(−|x|), to a rounding. It stops falling at 1e-35.
#[cube]
fn decay<F: Float>(x: F) -> F {
    let x = select(F::abs(x) > F::new(80.0), F::new(-80.0), -F::abs(x));
    let n = f32::floor(f32::cast_from(x) * constant::<f32>(LOG2_E) + 0.5);
    let whole = F::cast_from(n);
    let rest = x - whole * constant::<F>(LN_2_HIGH) - whole * constant::<F>(comptime![LN_2 - LN_2_HIGH]);
    let count = comptime![terms::<F>(14)];
    let mut sum = F::new(1.0);
    #[unroll]
    for k in 0..count {
        sum = sum * rest * constant::<F>(comptime![1.0 / (count - k) as f64]) + F::new(1.0);
    }
    sum * F::cast_from(f32::reinterpret(u32::cast_from(n + 127.0) << 23))
}

/// ln(1 + x) for x from 0 to 1, as 2 artanh(x / (2 + x)).
#[cube]
fn log_one_plus<F: Float>(x: F) -> F {
    let z = x / (F::new(2.0) + x);
    let count = comptime![terms::<F>(18)];
    let mut sum = F::new(0.0);
    #[unroll]
    for k in 0..count {
        sum = sum * z * z + constant::<F>(comptime![2.0 / (2 * (count - k) - 1) as f64]);
    }
    sum * z
}

#[cube]
fn sigmoid<F: Float>(x: F) -> F {
    let small = decay::<F>(x);
    select(x < F::new(0.0), small, F::new(1.0)) / (F::new(1.0) + small)
}

#[cube]
fn hyperbolic_tangent<F: Float>(x: F) -> F {
    let small = decay::<F>(x + x);
    select(x < F::new(0.0), small - F::new(1.0), F::new(1.0) - small) / (F::new(1.0) + small)
}

/// The value and the derivative. A value of NaN stays NaN.
#[cube]
pub(super) fn evaluate<F: Float>(x: F, #[comptime] function: Function) -> (F, F) {
    let zero = F::new(0.0);
    let one = F::new(1.0);
    match function {
        Function::Silu => {
            let s = sigmoid::<F>(x);
            (x * s, s * (one + x * (one - s)))
        }
        Function::Tanh => {
            let t = hyperbolic_tangent::<F>(x);
            (t, one - t * t)
        }
        Function::Sigmoid => {
            let s = sigmoid::<F>(x);
            (s, s * (one - s))
        }
        Function::Relu => (select(x <= zero, zero, x), select(x <= zero, zero, one)),
        Function::Elu => {
            let small = decay::<F>(x);
            (select(x <= zero, small - one, x), select(x <= zero, small, one))
        }
        Function::Abs => (F::abs(x), select(x < zero, -one, select(x > zero, one, zero))),
        Function::ShiftedSoftplus => {
            (select(x <= zero, zero, x) + log_one_plus::<F>(decay::<F>(x)) - constant::<F>(LN_2), sigmoid::<F>(x))
        }
        Function::TanhOfSquare => {
            let t = hyperbolic_tangent::<F>(x * x);
            (t, (x + x) * (one - t * t))
        }
    }
}
