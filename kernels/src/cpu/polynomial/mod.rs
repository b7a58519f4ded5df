//! A channel-wise polynomial of any degree, with a coefficient for each monomial and channel.
//!
//! `output[m, c] = Σₙ coefficients[n, c] Π x[factor, c]` over the monomials n of component m.
//!
//! It is evaluated in nested form, `Σ trunk × (Σ branch × (Σ coefficient × leaf))`, so that every partial sum and
//! product stays in a register. Leaves and branches are single factors, and a trunk is whatever remains.

mod kernel;
mod nesting;
mod reference;

use self::nesting::{Trunk, nest};
use super::{InstructionSet, Real, padded};

/// A product of input components that adds to an output component.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Monomial {
    /// The output component.
    pub output: usize,
    /// Input components, counted through all input blocks.
    pub factors: Vec<usize>,
}

/// The monomials of a polynomial, arranged for evaluation.
#[derive(Debug, Clone)]
pub struct Polynomial {
    /// The components of each input block.
    inputs: Vec<usize>,
    width: usize,
    /// In the order of their coefficients, which is that of the leaves.
    monomials: Vec<Monomial>,
    /// For each output component. The factor after the last input component is the constant 1.
    trunks: Vec<Vec<Trunk>>,
}

impl Polynomial {
    /// For input blocks of `inputs` components each, `outputs` output components and `width` padded channels.
    pub fn new(inputs: &[usize], outputs: usize, width: usize, monomials: impl IntoIterator<Item = Monomial>) -> Self {
        let (variables, mut by_output) = (inputs.iter().sum(), vec![Vec::new(); outputs]);
        for monomial in monomials {
            assert!(monomial.factors.iter().all(|&factor| factor < variables));
            by_output[monomial.output].push(monomial);
        }
        let mut monomials = Vec::new();
        let trunks = by_output.into_iter().map(|given| nest(given, variables, &mut monomials)).collect();
        Self { inputs: inputs.to_vec(), width, monomials, trunks }
    }

    /// The monomials, in the order of the rows of coefficients.
    pub fn monomials(&self) -> &[Monomial] {
        &self.monomials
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
        let atoms = output.len() / (self.trunks.len() * self.width);
        assert!(self.width == padded::<T>(self.width) && coefficients.len() == self.monomials.len() * self.width);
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
