//! Functions of one number.

use std::f64::consts::LN_2;

use serde::{Deserialize, Serialize};

/// `scale × function(x)`
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Activation {
    pub function: Function,
    pub scale: f64,
}

/// The non-linear functions that checkpoints use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Function {
    Silu,
    Tanh,
    Sigmoid,
    Relu,
    Elu,
    Abs,
    /// ln(1 + eˣ) − ln 2
    ShiftedSoftplus,
    /// tanh(x²)
    TanhOfSquare,
}

impl Activation {
    /// The value and the derivative.
    pub fn evaluate(&self, x: f64) -> (f64, f64) {
        let sigmoid = || 1.0 / (1.0 + (-x).exp());
        let (value, slope) = match self.function {
            Function::Silu => (x * sigmoid(), sigmoid() * (1.0 + x * (1.0 - sigmoid()))),
            Function::Tanh => (x.tanh(), 1.0 - x.tanh().powi(2)),
            Function::Sigmoid => (sigmoid(), sigmoid() * (1.0 - sigmoid())),
            Function::Relu if x <= 0.0 => (0.0, 0.0),
            Function::Elu if x <= 0.0 => (x.exp_m1(), x.exp()),
            Function::Relu | Function::Elu => (x, 1.0),
            Function::Abs => (x.abs(), if x == 0.0 { 0.0 } else { x.signum() }),
            Function::ShiftedSoftplus => (x.max(0.0) + (-x.abs()).exp().ln_1p() - LN_2, sigmoid()),
            Function::TanhOfSquare => ((x * x).tanh(), 2.0 * x * (1.0 - (x * x).tanh().powi(2))),
        };
        (self.scale * value, self.scale * slope)
    }

    /// The second derivative.
    pub fn curvature(&self, x: f64) -> f64 {
        let sigmoid = 1.0 / (1.0 + (-x).exp());
        let spread = sigmoid * (1.0 - sigmoid);
        self.scale
            * match self.function {
                Function::Silu => spread * (2.0 + x * (1.0 - 2.0 * sigmoid)),
                Function::Tanh => -2.0 * x.tanh() * (1.0 - x.tanh().powi(2)),
                Function::Sigmoid => spread * (1.0 - 2.0 * sigmoid),
                Function::Elu if x <= 0.0 => x.exp(),
                Function::Relu | Function::Elu | Function::Abs => 0.0,
                Function::ShiftedSoftplus => spread,
                Function::TanhOfSquare => (1.0 - (x * x).tanh().powi(2)) * (2.0 - 8.0 * x * x * (x * x).tanh()),
            }
    }
}

#[cfg(test)]
mod tests {
    use super::Function::*;
    use super::*;

    #[test]
    fn derivatives_match_finite_differences() {
        for function in [Silu, Tanh, Sigmoid, Relu, Elu, Abs, ShiftedSoftplus, TanhOfSquare] {
            let activation = Activation { function, scale: 1.5 };
            for x in [-800.0, -2.0, -0.3, 0.4, 3.0, 800.0] {
                let difference = (activation.evaluate(x + 1e-5).0 - activation.evaluate(x - 1e-5).0) / 2e-5;
                assert!((activation.evaluate(x).1 - difference).abs() < 1e-7, "{function:?} at {x}");
                let difference = (activation.evaluate(x + 1e-5).1 - activation.evaluate(x - 1e-5).1) / 2e-5;
                assert!((activation.curvature(x) - difference).abs() < 1e-7, "{function:?} at {x}");
            }
        }
    }
}
