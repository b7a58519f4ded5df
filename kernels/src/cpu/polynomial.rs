//! A channel-wise polynomial of any degree, with a coefficient for each monomial and channel.
//!
//! `output[m, c] = Σₙ coefficients[n, c] Π x[factor, c]` over the monomials n of component m.
//!
//! Monomials that differ only in one factor form a group, which is that shared product times a linear form.
//! Shared products are formed once, each from a shorter one.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ops::Range;

use pulp::Simd;

use super::simd::{Kernel, Vector};
use super::{Buffer, InstructionSet, Real, padded};

/// A product of input components that adds to an output component.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Monomial {
    /// The output component.
    pub output: usize,
    /// At least one input component, counted through all input blocks.
    pub factors: Vec<usize>,
}

/// The monomials of a polynomial, arranged for evaluation.
///
/// Work goes through slots: the input components, then the constant 1, then the shared products.
#[derive(Debug, Clone)]
pub struct Polynomial {
    /// The components of each input block.
    inputs: Vec<usize>,
    width: usize,
    /// In the order of their coefficients.
    monomials: Vec<Monomial>,
    /// The two earlier slots that each shared product multiplies.
    products: Vec<[u32; 2]>,
    /// For each output component, its groups: the shared product's slot, and a range of the monomials.
    groups: Vec<Vec<(u32, Range<u32>)>>,
    /// Each monomial's own factor.
    leaves: Vec<u32>,
}

/// Vectors of channels that are interpreted together, to share the cost of reading the monomials.
const STRIDE: usize = 4;

impl Polynomial {
    /// For input blocks of `inputs` components each, `outputs` output components and `width` padded channels.
    pub fn new(inputs: &[usize], outputs: usize, width: usize, monomials: impl IntoIterator<Item = Monomial>) -> Self {
        let variables: usize = inputs.iter().sum();
        let mut polynomial = Self {
            inputs: inputs.to_vec(),
            width,
            monomials: Vec::new(),
            products: Vec::new(),
            groups: vec![Vec::new(); outputs],
            leaves: Vec::new(),
        };
        let mut slots = BTreeMap::new();
        for ((output, shared), members) in group(monomials.into_iter().collect()) {
            let start = polynomial.leaves.len() as u32;
            for (leaf, monomial) in members {
                assert!(monomial.factors.iter().all(|&factor| factor < variables));
                polynomial.leaves.push(leaf as u32);
                polynomial.monomials.push(monomial);
            }
            let mut slot = shared.first().map_or(variables, |&factor| factor) as u32;
            for &factor in shared.iter().skip(1) {
                slot = *slots.entry([slot, factor as u32]).or_insert_with_key(|&pair| {
                    polynomial.products.push(pair);
                    (variables + polynomial.products.len()) as u32
                });
            }
            polynomial.groups[output].push((slot, start..polynomial.leaves.len() as u32));
        }
        polynomial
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
        let atoms = output.len() / (self.groups.len() * self.width);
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

type Groups = BTreeMap<(usize, Vec<usize>), Vec<(usize, Monomial)>>;

/// Gives each monomial to the largest group that it could join.
fn group(monomials: Vec<Monomial>) -> Groups {
    let without = |monomial: &Monomial, leaf: usize| {
        let mut shared = monomial.factors.clone();
        shared.remove(leaf);
        shared.sort_unstable();
        (monomial.output, shared)
    };
    let mut sizes = BTreeMap::<_, usize>::new();
    for monomial in &monomials {
        (0..monomial.factors.len()).for_each(|leaf| *sizes.entry(without(monomial, leaf)).or_default() += 1);
    }
    let mut groups = Groups::new();
    for monomial in monomials {
        let leaf = (0..monomial.factors.len()).max_by_key(|&leaf| sizes[&without(&monomial, leaf)]);
        let leaf = leaf.expect("a monomial has a factor");
        groups.entry(without(&monomial, leaf)).or_default().push((monomial.factors[leaf], monomial));
    }
    groups
}

enum Direction<'a, 'b, T> {
    Forward(&'a mut [T]),
    Backward(&'a [T], &'a mut [&'b mut [T]]),
}

struct Call<'a, 'b, T> {
    polynomial: &'a Polynomial,
    atoms: usize,
    coefficients: &'a [T],
    inputs: &'a [&'a [T]],
    direction: Direction<'a, 'b, T>,
}

impl<T: Real> Kernel for Call<'_, '_, T> {
    fn plain(mut self) {
        let Polynomial { width, monomials, groups, .. } = self.polynomial;
        if let Direction::Forward(output) = &mut self.direction {
            output.fill(T::zero());
        }
        for atom in 0..self.atoms {
            let places: Vec<_> = self.polynomial.variables(atom).collect();
            for (Monomial { output, factors }, coefficients) in monomials.iter().zip(self.coefficients.chunks(*width)) {
                for (c, &coefficient) in coefficients.iter().enumerate() {
                    let at = (atom * groups.len() + output) * width + c;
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

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let slots = self.polynomial.inputs.iter().sum::<usize>() + 1 + self.polynomial.products.len();
        let mut scratch = Buffer::zeros(2 * slots * STRIDE * Vector::<S, T>::LANES);
        let mut channel = 0;
        while channel < self.polynomial.width {
            channel += match (self.polynomial.width - channel) / Vector::<S, T>::LANES {
                STRIDE.. => self.channels::<S, STRIDE>(simd, channel, slots, &mut scratch),
                2.. => self.channels::<S, 2>(simd, channel, slots, &mut scratch),
                _ => self.channels::<S, 1>(simd, channel, slots, &mut scratch),
            };
        }
    }
}

impl<T: Real> Call<'_, '_, T> {
    /// Does `N` vectors of channels of every atom, and returns the channels done.
    #[inline(always)]
    fn channels<S: Simd, const N: usize>(&mut self, simd: S, channel: usize, slots: usize, scratch: &mut [T]) -> usize {
        let Polynomial { width, products, groups, leaves, .. } = self.polynomial;
        let (lanes, zero) = (Vector::<S, T>::LANES, Vector::<S, T>::zero(simd));
        let (size, first_product) = (N * lanes, slots - products.len());
        let (values, adjoints) = scratch[..2 * slots * size].split_at_mut(slots * size);
        values[(first_product - 1) * size..][..size].fill(T::one());
        for atom in 0..self.atoms {
            for (slot, (block, at)) in self.polynomial.variables(atom).enumerate() {
                values[slot * size..][..size].copy_from_slice(&self.inputs[block][at + channel..][..size]);
            }
            if matches!(self.direction, Direction::Backward(..)) {
                adjoints.fill(T::zero());
            }
            let (value, adjoint) = (Slots::<T, N>(values.as_mut_ptr()), Slots::<T, N>(adjoints.as_mut_ptr()));
            // SAFETY: `Polynomial::new` made every slot number less than `slots` and every range of leaves
            // valid, and `check` gave each leaf a row of coefficients that holds these channels.
            unsafe {
                for (slot, &[a, b]) in (first_product as u32..).zip(products) {
                    for n in 0..N {
                        (value.get(simd, a, n) * value.get(simd, b, n)).store(value.at::<S>(slot, n));
                    }
                }
                for (component, groups) in groups.iter().enumerate() {
                    let at = (atom * self.polynomial.groups.len() + component) * width + channel;
                    // Going forward this is the output; going backward, its gradient.
                    let mut carried = [zero; N];
                    if let Direction::Backward(given, _) = &self.direction {
                        for n in 0..N {
                            carried[n] = Vector::read(simd, &given[at + n * lanes..]);
                        }
                    }
                    for (shared, members) in groups {
                        let (mut linear, mut pushed) = ([zero; N], [zero; N]);
                        let backward = matches!(self.direction, Direction::Backward(..));
                        for n in 0..N {
                            pushed[n] = carried[n] * value.get(simd, *shared, n);
                        }
                        for member in members.clone() {
                            let leaf = *leaves.get_unchecked(member as usize);
                            let row = self.coefficients.as_ptr().add(member as usize * width + channel);
                            for n in 0..N {
                                let coefficient = Vector::load(simd, row.add(n * lanes));
                                linear[n] = coefficient.mul_add(value.get(simd, leaf, n), linear[n]);
                                if backward {
                                    adjoint.add_product(simd, leaf, n, coefficient, pushed[n]);
                                }
                            }
                        }
                        for n in 0..N {
                            if backward {
                                adjoint.add_product(simd, *shared, n, carried[n], linear[n]);
                            } else {
                                carried[n] = linear[n].mul_add(value.get(simd, *shared, n), carried[n]);
                            }
                        }
                    }
                    if let Direction::Forward(output) = &mut self.direction {
                        for n in 0..N {
                            carried[n].write(&mut output[at + n * lanes..]);
                        }
                    }
                }
                let Direction::Backward(_, gradients) = &mut self.direction else { continue };
                for (index, &[a, b]) in products.iter().enumerate().rev() {
                    for n in 0..N {
                        let pushed = adjoint.get(simd, (first_product + index) as u32, n);
                        adjoint.add_product(simd, a, n, pushed, value.get(simd, b, n));
                        adjoint.add_product(simd, b, n, pushed, value.get(simd, a, n));
                    }
                }
                for (slot, (block, at)) in self.polynomial.variables(atom).enumerate() {
                    for n in 0..N {
                        let gradient = &mut gradients[block][at + channel + n * lanes..];
                        (Vector::read(simd, gradient) + adjoint.get(simd, slot as u32, n)).write(gradient);
                    }
                }
            }
        }
        size
    }
}

/// Slots of `N` vectors each. Every method needs `slot` to exist and `n < N`.
#[derive(Clone, Copy)]
struct Slots<T, const N: usize>(*mut T);

impl<T: Real, const N: usize> Slots<T, N> {
    #[inline(always)]
    fn at<S: Simd>(self, slot: u32, n: usize) -> *mut T {
        self.0.wrapping_add((slot as usize * N + n) * Vector::<S, T>::LANES)
    }

    #[inline(always)]
    unsafe fn get<S: Simd>(self, simd: S, slot: u32, n: usize) -> Vector<S, T> {
        // SAFETY: the caller vouches for the slot.
        unsafe { Vector::load(simd, self.at::<S>(slot, n)) }
    }

    #[inline(always)]
    unsafe fn add_product<S: Simd>(self, simd: S, slot: u32, n: usize, a: Vector<S, T>, b: Vector<S, T>) {
        // SAFETY: the caller vouches for the slot.
        unsafe { a.mul_add(b, self.get(simd, slot, n)).store(self.at::<S>(slot, n)) }
    }
}
