//! What training needs beside the kernels for forces: weights that change at each step, and tangents.
//!
//! A tangent is the derivative along one displacement of the atoms. Where a kernel takes `P` planes of each operand, it
//! gives its values for `P` = 1, and with the operands' tangents in the second plane it gives its own for `P` = 2.
//! The tensor executor, under autodiff, is their reference.

mod convolution;
pub(super) mod jet;
mod product;

pub use convolution::{Convolution, Edge, Gradients, Operands};
pub use product::{Strided, product};

use super::activation::exp;
use super::simd::Loop;
use super::{InstructionSet, Real};

/// The second derivative of scale × silu(x), for each input.
pub fn silu_curvature<T: Real>(isa: InstructionSet, scale: T, input: &[T], output: &mut [T]) {
    assert_eq!(input.len(), output.len());
    isa.run(Loop(
        #[inline(always)]
        || {
            for (&x, curvature) in input.iter().zip(output.iter_mut()) {
                let sigmoid = (T::one() + exp(-x)).recip();
                let rest = T::one() - sigmoid;
                *curvature = scale * sigmoid * rest * (T::from_f64(2.0) + x * (rest - sigmoid));
            }
        },
    ));
}
