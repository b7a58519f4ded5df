//! The tangents of the nested polynomial and of its gradients, for [training](crate::cpu::training).

use pulp::Simd;

use super::Polynomial;
use crate::cpu::simd::{Kernel, Vector};
use crate::cpu::training::jet::Jet;
use crate::cpu::{InstructionSet, Real};
use crate::nesting::Trunk;

/// Values, and their tangents.
type Planes<'a, T> = [&'a [T]; 2];

impl Polynomial {
    /// Overwrites the tangent of the output.
    pub fn tangent<T: Real>(&self, isa: InstructionSet, coefficients: &[T], inputs: &[Planes<T>], output: &mut [T]) {
        let atoms = output.len() / (self.nesting.trunks.len() * self.width);
        isa.run(Call { polynomial: self, atoms, coefficients, inputs, direction: Direction::Forward(output) });
    }

    /// Adds the tangents of the gradients of the inputs and of the coefficients, given the gradient of the output.
    pub fn backward_tangent<T: Real>(
        &self,
        isa: InstructionSet,
        (coefficients, by_coefficients): (&[T], &mut [T]),
        (inputs, given): (&[Planes<T>], Planes<T>),
        by_inputs: &mut [&mut [T]],
    ) {
        let atoms = given[0].len() / (self.nesting.trunks.len() * self.width);
        let direction = Direction::Backward { given, by_inputs, by_coefficients };
        isa.run(Call { polynomial: self, atoms, coefficients, inputs, direction });
    }
}

enum Direction<'a, 'b, T> {
    Forward(&'a mut [T]),
    Backward { given: Planes<'a, T>, by_inputs: &'a mut [&'b mut [T]], by_coefficients: &'a mut [T] },
}

struct Call<'a, 'b, T> {
    polynomial: &'a Polynomial,
    atoms: usize,
    coefficients: &'a [T],
    inputs: &'a [Planes<'a, T>],
    direction: Direction<'a, 'b, T>,
}

impl<T: Real> Kernel for Call<'_, '_, T> {
    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let (polynomial, width) = (self.polynomial, self.polynomial.width);
        let (slots, outputs) = (polynomial.nesting.variables + 1, polynomial.nesting.trunks.len());
        let (values, adjoints) =
            (vec![Jet::splat(simd, [T::one(), T::zero()]); slots], vec![Vector::zero(simd); slots]);
        let mut walk = Walk { simd, values, adjoints, coefficients: self.coefficients, row: 0, width };
        for channel in (0..width).step_by(Vector::<S, T>::LANES) {
            for atom in 0..self.atoms {
                walk.row = channel;
                for (slot, (block, at)) in polynomial.variables(atom).enumerate() {
                    walk.values[slot] = Jet::read(simd, self.inputs[block], at + channel);
                    walk.adjoints[slot] = Vector::zero(simd);
                }
                for (component, trunks) in polynomial.nesting.trunks.iter().enumerate() {
                    let at = (atom * outputs + component) * width + channel;
                    match &mut self.direction {
                        Direction::Forward(output) => walk.forward(trunks).write(&mut output[at..]),
                        Direction::Backward { given, by_coefficients, .. } => {
                            walk.backward(trunks, Jet::read(simd, *given, at), by_coefficients)
                        }
                    }
                }
                if let Direction::Backward { by_inputs, .. } = &mut self.direction {
                    for (slot, (block, at)) in polynomial.variables(atom).enumerate() {
                        Jet([walk.adjoints[slot]]).add_to(simd, &mut by_inputs[block][at + channel..]);
                    }
                }
            }
        }
    }
}

/// One vector of channels of one atom, through the monomials.
struct Walk<'a, S: Simd, T: Real> {
    simd: S,
    values: Vec<Jet<S, T, 2>>,
    /// The tangents alone.
    adjoints: Vec<Vector<S, T>>,
    coefficients: &'a [T],
    /// Where the next leaf's coefficients are.
    row: usize,
    width: usize,
}

impl<S: Simd, T: Real> Walk<'_, S, T> {
    /// `start` times the factors, but for the one at a position.
    #[inline(always)]
    fn product(&self, mut start: Jet<S, T, 2>, factors: &[u32], skipped: Option<usize>) -> Jet<S, T, 2> {
        for (position, &factor) in factors.iter().enumerate() {
            if Some(position) != skipped {
                start = start.times(self.values[factor as usize]);
            }
        }
        start
    }

    #[inline(always)]
    fn add_adjoint(&mut self, factor: u32, term: Vector<S, T>) {
        self.adjoints[factor as usize] = self.adjoints[factor as usize] + term;
    }

    #[inline(always)]
    fn forward(&mut self, trunks: &[Trunk]) -> Vector<S, T> {
        let (zero, mut total) = (Jet::zero(self.simd), Vector::zero(self.simd));
        for Trunk { factors, branches, leaves } in trunks {
            let (mut outer, mut leaves) = (zero, leaves.iter());
            for &(branch, count) in branches {
                let mut inner = zero;
                for &leaf in leaves.by_ref().take(count as usize) {
                    inner = self.values[leaf as usize]
                        .scale_add(Vector::read(self.simd, &self.coefficients[self.row..]), inner);
                    self.row += self.width;
                }
                outer = inner.mul_add(self.values[branch as usize], outer);
            }
            total = total + self.product(outer, factors, None).0[1];
        }
        total
    }

    #[inline(always)]
    fn backward(&mut self, trunks: &[Trunk], given: Jet<S, T, 2>, by_coefficients: &mut [T]) {
        let zero = Jet::zero(self.simd);
        for Trunk { factors, branches, leaves } in trunks {
            let (mut outer, at_trunk, mut leaves) = (zero, self.product(given, factors, None), leaves.iter());
            for &(branch, count) in branches {
                let (mut inner, at_branch) = (zero, at_trunk.times(self.values[branch as usize]));
                for &leaf in leaves.by_ref().take(count as usize) {
                    let (value, coefficients) =
                        (self.values[leaf as usize], Vector::read(self.simd, &self.coefficients[self.row..]));
                    inner = value.scale_add(coefficients, inner);
                    self.add_adjoint(leaf, coefficients * at_branch.0[1]);
                    at_branch.times(value).add_to(self.simd, &mut by_coefficients[self.row..]);
                    self.row += self.width;
                }
                self.add_adjoint(branch, inner.times(at_trunk).0[1]);
                outer = inner.mul_add(self.values[branch as usize], outer);
            }
            for (position, &factor) in factors.iter().enumerate() {
                self.add_adjoint(factor, self.product(given.times(outer), factors, Some(position)).0[1]);
            }
        }
    }
}
