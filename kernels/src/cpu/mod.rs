//! The kernels for CPUs, on plain arrays. They use rayon's threads, and no result depends on how many there are.

pub(crate) mod gate;
pub(crate) mod least_squares;
mod parts;
pub(crate) mod segmented;
pub(crate) mod triangle;

use std::sync::OnceLock;

use mlipd_fused::cpu::{InstructionSet, Real};

use crate::Error;
use crate::error::Result;

/// The variable that also chooses the kernels of `mlipd`.
const VARIABLE: &str = "MLIPD_INSTRUCTION_SET";

pub(crate) fn instruction_set() -> Result<InstructionSet> {
    static CHOSEN: OnceLock<Result<InstructionSet>> = OnceLock::new();
    CHOSEN
        .get_or_init(|| match std::env::var(VARIABLE) {
            Ok(name) if !name.is_empty() => {
                name.parse().map_err(|known| Error::Device(format!("{VARIABLE} is {name:?}, but {known}")))
            }
            _ => Ok(InstructionSet::best()),
        })
        .clone()
}

/// `Σ term(a, b)`, in enough partial sums for the compiler to vectorise it.
#[inline(always)]
fn sum_over<T: Real>(a: &[T], b: &[T], term: impl Fn(T, T) -> T) -> T {
    const SUMS: usize = 16;
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<SUMS>(), b.as_chunks::<SUMS>());
    let mut sums = [T::zero(); SUMS];
    for (a, b) in a.iter().zip(b) {
        for lane in 0..SUMS {
            sums[lane] += term(a[lane], b[lane]);
        }
    }
    let mut total = T::zero();
    for lane in 0..SUMS / 4 {
        total += (sums[lane] + sums[lane + 8]) + (sums[lane + 4] + sums[lane + 12]);
    }
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        total += term(a, b);
    }
    total
}

/// `sums += terms`
#[inline(always)]
fn add<T: Real>(sums: &mut [T], terms: &[T]) {
    for (sum, &term) in sums.iter_mut().zip(terms) {
        *sum += term;
    }
}
