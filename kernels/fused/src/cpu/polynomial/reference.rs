//! The polynomial as plain loops over its monomials.

use super::{Call, Direction, Polynomial};
use crate::cpu::Real;
use crate::nesting::Monomial;

impl<T: Real> Call<'_, '_, T> {
    pub(super) fn reference(mut self) {
        let Polynomial { width, nesting, .. } = self.polynomial;
        if let Direction::Forward(output) = &mut self.direction {
            output.fill(T::zero());
        }
        for atom in 0..self.atoms {
            let places: Vec<_> = self.polynomial.variables(atom).collect();
            for (Monomial { output, factors }, coefficients) in
                nesting.monomials().iter().zip(self.coefficients.chunks(*width))
            {
                for (c, &coefficient) in coefficients.iter().enumerate() {
                    let at = (atom * nesting.trunks.len() + output) * width + c;
                    let product_without = |skipped: Option<usize>| {
                        let kept = factors.iter().enumerate().filter(|(n, _)| Some(*n) != skipped);
                        kept.fold(coefficient, |product, (_, &f)| product * self.inputs[places[f].0][places[f].1 + c])
                    };
                    match &mut self.direction {
                        Direction::Forward(result) => result[at] += product_without(None),
                        Direction::Backward(given, gradients) => {
                            for (n, &f) in factors.iter().enumerate() {
                                gradients[places[f].0][places[f].1 + c] += given[at] * product_without(Some(n));
                            }
                        }
                    }
                }
            }
        }
    }
}
