//! Random terms and coefficients that a seed fixes for good: ChaCha20, and functions from `libm`.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use super::monomials;
use crate::error::{MAX_NUMBERS, Result, ensure};

pub(super) struct Random(ChaCha20Rng);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(ChaCha20Rng::seed_from_u64(seed))
    }

    fn below(&mut self, end: usize) -> usize {
        ((u128::from(self.0.next_u64()) * end as u128) >> 64) as usize
    }

    /// By the transform of Box and Muller.
    pub fn normals(&mut self, count: usize) -> Vec<f64> {
        let mut uniform = || (self.below(1 << 53) + 1) as f64 / (1u64 << 53) as f64;
        (0..count).map(|_| (-2.0 * libm::log(uniform())).sqrt() * libm::cos(TAU * uniform())).collect()
    }

    /// Different terms of one degree, sorted.
    pub fn terms(&mut self, variables: usize, degree: usize, count: usize) -> Result<Vec<Vec<usize>>> {
        let most = monomials(variables, degree).min(MAX_NUMBERS);
        ensure!(
            count <= most,
            Definition,
            "{variables} variables have no {count} terms of the degree {degree}; the most is {most}"
        );
        let mut terms = BTreeSet::new();
        while terms.len() < count {
            // Floyd's sample of different numbers. Less their ranks, they are variables that may repeat.
            let mut sample = BTreeSet::new();
            for last in variables - 1..variables - 1 + degree {
                if !sample.insert(self.below(last + 1)) {
                    sample.insert(last);
                }
            }
            terms.insert(Vec::from_iter(sample.into_iter().enumerate().map(|(rank, number)| number - rank)));
        }
        Ok(terms.into_iter().collect())
    }
}
