//! MACE's symmetric contraction (Batatia and others, NeurIPS 2022): every equivariant polynomial of a channel's features.

use std::collections::BTreeMap;

use mlipd_so3::{Coupled, Irrep, NOISE};

use super::{Irreps, paths};
use crate::error::{Result, ensure};
use crate::polynomial::monomials;
use crate::{Operand, Product, SegmentedPolynomial};

/// Beyond these, making the basis takes minutes.
const MAX_MONOMIALS: usize = 30_000;
const MAX_ORDER: usize = 12;

/// A product of which less than this is left, once the earlier ones are taken out, depends on them.
const DEPENDENT: f64 = 1e-7;

impl SegmentedPolynomial {
    /// From (weights, input) to the output, channel by channel: for each of the `orders`, and each block of the output,
    /// a weight for each independent product of that many factors. All blocks have the same channels.
    ///
    /// The products are orthogonal as symmetric tensors, and the squares of their norms sum to 1 for each order and component.
    pub fn symmetric_contraction(input: &Irreps, output: &Irreps, orders: &[usize]) -> Result<Self> {
        let (channels, highest) = (input.0[0].0, orders.iter().copied().max().unwrap_or(0));
        let alike = input.0.iter().chain(&output.0).all(|block| block.0 == channels);
        ensure!(alike, Definition, "the blocks of {input} and {output} must all have the same number of channels");
        ensure!(highest <= MAX_ORDER, Definition, "the order {highest} is above {MAX_ORDER}, which is the most");
        let count = monomials(input.components(), highest);
        ensure!(
            count <= MAX_MONOMIALS,
            Definition,
            "{input} has {count} monomials of the order {highest}, and the most is {MAX_MONOMIALS}"
        );
        let degree = |irreps: &Irreps| irreps.starts().map(|(irrep, _)| irrep.degree).max().unwrap_or(0);
        let mut bases = vec![vec![Coupled::one()]];
        for order in 1..=highest {
            bases.push(longer(&bases[order - 1], input, degree(output) + (highest - order) * degree(input)));
        }
        let (mut products, mut weights) = (Vec::new(), 0);
        for &order in orders {
            let mut all = Vec::new();
            for (irrep, first) in output.starts() {
                let basis = Vec::from_iter(bases[order].iter().filter(|product| product.irrep == irrep));
                for product in &basis {
                    all.extend(paths(product, (basis.len() as f64).sqrt().recip(), &[weights], first));
                    weights += 1;
                }
            }
            products.push(Product::new(vec!["u"; order + 2].join(","), [vec![0], vec![1; order]].concat(), 0, all));
        }
        ensure!(weights > 0, Definition, "no product of {input} of the orders {orders:?} has an irrep of {output}");
        let operand = |segments| Operand::new(vec![[channels]; segments]);
        Self::new(vec![operand(weights), operand(input.components())], vec![operand(output.components())], products)
    }
}

/// An orthonormal basis of the products with one more factor, up to a degree.
fn longer(shorter: &[Coupled], input: &Irreps, highest: usize) -> Vec<Coupled> {
    let mut bases = BTreeMap::<Irrep, Vec<Coupled>>::new();
    for (product, (factor, first)) in
        shorter.iter().flat_map(|product| input.starts().map(move |block| (product, block)))
    {
        for irrep in product.irrep.times(factor).filter(|irrep| irrep.degree <= highest) {
            let (mut next, basis) = (product.times(factor, first, irrep), bases.entry(irrep).or_default());
            // The second round takes out what rounding has left of the first.
            for earlier in basis.iter().chain(&*basis) {
                let overlap = dot(&next, earlier);
                for (own, other) in next.components.iter_mut().zip(&earlier.components).filter(|_| overlap != 0.0) {
                    other
                        .iter()
                        .for_each(|(factors, value)| *own.entry(factors.clone()).or_default() -= overlap * value);
                }
            }
            let norm = dot(&next, &next).sqrt();
            if norm > DEPENDENT {
                for component in &mut next.components {
                    component.retain(|_, value| value.abs() > NOISE * norm);
                    component.values_mut().for_each(|value| *value /= norm);
                }
                basis.push(next);
            }
        }
    }
    bases.into_values().flatten().collect()
}

/// That of two symmetric tensors, over which a monomial's constant is spread. It is the same for every component.
fn dot(a: &Coupled, b: &Coupled) -> f64 {
    let factorial = |count: usize| (1..=count).product::<usize>() as f64;
    let orders = |factors: &[usize]| {
        factors.chunk_by(|a, b| a == b).fold(factorial(factors.len()), |all, same| all / factorial(same.len()))
    };
    let term = |(factors, value): (&Vec<usize>, &f64)| Some(value * b.components[0].get(factors)? / orders(factors));
    a.components[0].iter().filter_map(term).sum()
}
