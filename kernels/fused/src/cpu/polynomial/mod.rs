//! A channel-wise polynomial of any degree, with a coefficient for each monomial and channel.
//!
//! `output[m, c] = Σₙ coefficients[n, c] Π x[factor, c]` over the monomials n of component m.

mod kernel;
mod reference;
mod tangent;

use super::{InstructionSet, Real, padded};
use crate::nesting::{Monomial, Nesting};

/// The monomials of a polynomial, arranged for evaluation.
#[derive(Debug, Clone)]
pub struct Polynomial {
    /// The components of each input block.
    inputs: Vec<usize>,
    width: usize,
    nesting: Nesting,
}

impl Polynomial {
    /// For input blocks of `inputs` components each, `outputs` output components and `width` padded channels.
    pub fn new(inputs: &[usize], outputs: usize, width: usize, monomials: impl IntoIterator<Item = Monomial>) -> Self {
        Self { inputs: inputs.to_vec(), width, nesting: Nesting::new(inputs.iter().sum(), outputs, monomials) }
    }

    /// How its monomials are arranged.
    pub fn nesting(&self) -> &Nesting {
        &self.nesting
    }

    /// The monomials, in the order of the rows of coefficients.
    pub fn monomials(&self) -> &[Monomial] {
        self.nesting.monomials()
    }

    /// Overwrites `output`, for atoms that share their `[monomial][channel]` coefficients.
    pub fn forward<T: Real>(&self, isa: InstructionSet, coefficients: &[T], inputs: &[&[T]], output: &mut [T]) {
        let atoms = self.check(coefficients, inputs, output);
        isa.run(Call { polynomial: self, atoms, coefficients, inputs, direction: Direction::Forward(output) });
    }

    /// Adds dE/d(inputs) to `gradients`, given dE/d(output).
    pub fn backward<T: Real>(
        &self,
        isa: InstructionSet,
        coefficients: &[T],
        (inputs, output_gradient): (&[&[T]], &[T]),
        gradients: &mut [&mut [T]],
    ) {
        let atoms = self.check(coefficients, inputs, output_gradient);
        assert!(gradients.iter().map(|block| block.len()).eq(inputs.iter().map(|block| block.len())));
        let direction = Direction::Backward(output_gradient, gradients);
        isa.run(Call { polynomial: self, atoms, coefficients, inputs, direction });
    }

    fn check<T>(&self, coefficients: &[T], inputs: &[&[T]], output: &[T]) -> usize {
        let atoms = output.len() / (self.nesting.trunks.len() * self.width);
        assert!(self.width == padded::<T>(self.width) && coefficients.len() == self.monomials().len() * self.width);
        assert!(inputs.iter().map(|block| block.len()).eq(self.inputs.iter().map(|d| atoms * d * self.width)));
        atoms
    }

    /// For each input component: its block, and its offset there for one atom.
    fn variables(&self, atom: usize) -> impl Iterator<Item = (usize, usize)> {
        let blocks = self.inputs.iter().enumerate();
        blocks.flat_map(move |(block, &d)| (0..d).map(move |m| (block, (atom * d + m) * self.width)))
    }
}

enum Direction<'a, 'b, T> {
    Forward(&'a mut [T]),
    Backward(&'a [T], &'a mut [&'b mut [T]]),
}

/// The checked arguments of [`Polynomial::forward`] or [`Polynomial::backward`].
struct Call<'a, 'b, T> {
    polynomial: &'a Polynomial,
    atoms: usize,
    coefficients: &'a [T],
    inputs: &'a [&'a [T]],
    direction: Direction<'a, 'b, T>,
}
