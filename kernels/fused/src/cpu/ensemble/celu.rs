//! The steps of a network that are not matrix products.

use pulp::Simd;

use crate::cpu::Real;
use crate::cpu::exponential::decay;
use crate::cpu::simd::{Kernel, Vector};

/// Replaces each z with α (exp(z / α) − 1) unless it is positive, and writes the derivative. NaN stays NaN.
pub(super) struct Celu<'a, T> {
    pub alpha: T,
    pub values: &'a mut [T],
    pub slopes: &'a mut [T],
}

impl<T: Real> Celu<'_, T> {
    #[inline(always)]
    fn apply<const VECTORISED: bool>(self) {
        let rate = self.alpha.recip();
        for (value, slope) in self.values.iter_mut().zip(self.slopes) {
            let (z, below) = (*value, *value < T::zero());
            let exponent = if below { z * rate } else { T::zero() };
            *slope = if VECTORISED { decay(exponent) } else { exponent.exp() };
            *value = if below { self.alpha * (*slope - T::one()) } else { z };
        }
    }
}

impl<T: Real> Kernel for Celu<'_, T> {
    fn plain(self) {
        self.apply::<false>();
    }

    #[inline(always)]
    fn simd<S: Simd>(self, _: S) {
        self.apply::<true>();
    }
}

/// Adds each row's product with the weights to its sum, and replaces the row with the gradient of that: the weights.
pub(super) struct Readout<'a, T> {
    pub weights: &'a [T],
    pub features: &'a mut [T],
    pub sums: &'a mut [f64],
}

impl<T: Real> Kernel for Readout<'_, T> {
    fn plain(self) {
        for (row, sum) in self.features.chunks_mut(self.weights.len()).zip(self.sums) {
            *sum += row.iter().zip(self.weights).map(|(x, w)| x.as_f64() * w.as_f64()).sum::<f64>();
            row.copy_from_slice(self.weights);
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let lanes = Vector::<S, T>::LANES;
        for (row, sum) in self.features.chunks_mut(self.weights.len()).zip(self.sums) {
            let mut product = Vector::zero(simd);
            for (features, weights) in row.chunks_exact_mut(lanes).zip(self.weights.chunks_exact(lanes)) {
                let weights = Vector::read(simd, weights);
                product = Vector::read(simd, features).mul_add(weights, product);
                weights.write(features);
            }
            *sum += product.sum().as_f64();
        }
    }
}
