//! The sigmoid, 1 / (1 + e⁻ˣ), and SiLU, which is x times that, with their derivatives. The error is a few units in the last place.

use std::f64::consts::LOG2_E;

use pulp::Simd;

use super::simd::Kernel;
use super::{InstructionSet, Real};

/// Where [`silu`] and [`sigmoid`] write.
pub struct Activated<'a, T> {
    /// scale × f(x)
    pub values: &'a mut [T],
    /// Its derivative.
    pub slopes: &'a mut [T],
}

/// scale × silu(x) and its derivative, for each input.
pub fn silu<T: Real>(isa: InstructionSet, scale: T, input: &[T], outputs: Activated<T>) {
    assert!(outputs.values.len() == input.len() && outputs.slopes.len() == input.len());
    isa.run(Logistic::<T, true> { scale, input, outputs });
}

/// The same for the sigmoid.
pub fn sigmoid<T: Real>(isa: InstructionSet, scale: T, input: &[T], outputs: Activated<T>) {
    assert!(outputs.values.len() == input.len() && outputs.slopes.len() == input.len());
    isa.run(Logistic::<T, false> { scale, input, outputs });
}

struct Logistic<'a, T, const SILU: bool> {
    scale: T,
    input: &'a [T],
    outputs: Activated<'a, T>,
}

impl<T: Real, const SILU: bool> Logistic<'_, T, SILU> {
    #[inline(always)]
    fn apply<const VECTORISED: bool>(self) {
        for ((&x, value), slope) in self.input.iter().zip(self.outputs.values).zip(self.outputs.slopes) {
            let sigmoid = (T::one() + if VECTORISED { exp(-x) } else { (-x).exp() }).recip();
            let rest = T::one() - sigmoid;
            *value = if SILU { self.scale * x } else { self.scale } * sigmoid;
            *slope = self.scale * sigmoid * if SILU { T::one() + x * rest } else { rest };
        }
    }
}

impl<T: Real, const SILU: bool> Kernel for Logistic<'_, T, SILU> {
    fn plain(self) {
        self.apply::<false>();
    }

    #[inline(always)]
    fn simd<S: Simd>(self, _: S) {
        self.apply::<true>();
    }
}

/// eˣ with no branch or call, so that a loop over it vectorises: x = n ln 2 + r, and a Taylor series in r.
#[inline(always)]
pub(super) fn exp<T: Real>(x: T) -> T {
    // Beyond this the sigmoid is 0 or 1 to float64's precision, and float32 has no denormals yet.
    let limit = T::from_f64(50.0);
    // ln 2 in two parts, the first so short that n times it is exact.
    const LN_2: [f64; 2] = [0.693_359_375, -2.121_944_400_546_905_8e-4];
    let x = x.max(-limit).min(limit);
    // Adding this leaves the rounded integer in the lowest bits.
    let shift = T::from_f64(1.5 * (1u64 << T::SIGNIFICAND_BITS) as f64);
    let shifted = x.mul_add(T::from_f64(LOG2_E), shift);
    let n = shifted - shift;
    let r = n.mul_add(T::from_f64(-LN_2[1]), n.mul_add(T::from_f64(-LN_2[0]), x));
    let degree = if size_of::<T>() == 4 { 7 } else { 13 };
    let mut series = T::from_f64(INVERSE_FACTORIALS[degree]);
    for k in (0..degree).rev() {
        series = series.mul_add(r, T::from_f64(INVERSE_FACTORIALS[k]));
    }
    series * shifted.power_of_two()
}

const INVERSE_FACTORIALS: [f64; 14] = {
    let mut table = [1.0; 14];
    let mut k = 1;
    while k < table.len() {
        table[k] = table[k - 1] / k as f64;
        k += 1;
    }
    table
};
