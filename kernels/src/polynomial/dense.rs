//! A polynomial as a tensor for each degree.

use std::collections::BTreeMap;

use burn_core as burn;
use burn_core::module::{Module, Param};
use burn_tensor::backend::Backend;
use burn_tensor::{Tensor, TensorCreationOptions};

use super::random::Random;
use super::{checked, to_device, to_host};
use crate::error::{self, MAX_NUMBERS, ensure};
use crate::{KernelBackend, Operand, Path, Product, SegmentedPolynomial, SparsePolynomial};

/// `f(x) = c + Σ cᵢ xᵢ + Σ cᵢⱼ xᵢ xⱼ + …`, by matrix products. It is the faster kind when most terms are there.
#[derive(Module, Debug)]
pub struct DensePolynomial<B: Backend> {
    /// The constant, and then a row-major tensor for each degree. They need not be symmetric.
    pub coefficients: Param<Tensor<B, 1>>,
    #[module(skip)]
    definition: SegmentedPolynomial,
}

/// Only a polynomial of one variable can get near it.
const MAX_DEGREE: usize = 256;

/// Where the coefficients of each degree begin, and where the last end.
pub(super) fn starts(variables: usize, degree: usize) -> error::Result<Vec<usize>> {
    ensure!(variables > 0, Definition, "a polynomial cannot have 0 variables");
    ensure!(
        degree <= MAX_DEGREE,
        Definition,
        "the degree {degree} is above {MAX_DEGREE}, which is the most for the dense kind"
    );
    let (mut starts, mut count) = (vec![0usize], 1usize);
    for each in 0..=degree {
        starts.push(starts[each].saturating_add(count));
        count = count.saturating_mul(variables);
        let fits = starts[each + 1] <= MAX_NUMBERS;
        ensure!(
            fits,
            Definition,
            "a dense polynomial of {variables} variables and the degree {degree} has over {MAX_NUMBERS} coefficients"
        );
    }
    Ok(starts)
}

impl<B: Backend> DensePolynomial<B> {
    /// With n variables it takes 1 + n + n² + … coefficients, up to the degree.
    ///
    /// The coefficients become a parameter of their own, so autodiff does not reach what they were computed from.
    pub fn new(variables: usize, degree: usize, coefficients: Tensor<B, 1>) -> error::Result<Self> {
        let ([given], needed) = (coefficients.dims(), starts(variables, degree)?[degree + 1]);
        ensure!(
            given == needed,
            Shape,
            "there are {given} coefficients, and {variables} variables up to the degree {degree} need {needed}"
        );
        let product = |degree: usize| {
            let modes = Vec::from_iter(('a'..).filter(|mode| mode.is_alphabetic()).take(degree).map(String::from));
            let subscripts = [&modes[..], &[modes.concat(), String::new()]].concat().join(",");
            let path = Path::new([vec![0; degree], vec![degree, 0]].concat(), [1.0]);
            Product::new(subscripts, [vec![0; degree], vec![1]].concat(), 0, vec![path])
        };
        let inputs = vec![Operand::new([[variables]]), Operand::new((0..=degree).map(|each| vec![variables; each]))];
        let polynomial =
            SegmentedPolynomial::new(inputs, vec![Operand::new([[]])], (0..=degree).map(product).collect())?;
        Ok(Self { coefficients: Param::from_tensor(coefficients.detach()), definition: polynomial })
    }

    /// With standard normal coefficients. A seed gives the same ones on every machine and in every release.
    pub fn random(
        variables: usize,
        degree: usize,
        seed: u64,
        options: impl Into<TensorCreationOptions<B>>,
    ) -> error::Result<Self> {
        Self::new(
            variables,
            degree,
            to_device(Random::new(seed).normals(starts(variables, degree)?[degree + 1]), options),
        )
    }

    /// [The fit](SparsePolynomial::fit) of every term up to a degree.
    pub fn fit(degree: usize, points: Tensor<B, 2>, values: Tensor<B, 1>) -> error::Result<Self> {
        SparsePolynomial::fit(super::fit::all_terms(points.dims(), degree)?, points, values)?.to_dense()
    }

    /// The numbers of a point.
    pub fn variables(&self) -> usize {
        self.definition.inputs()[0].size()
    }

    /// That of its last tensor.
    pub fn degree(&self) -> usize {
        self.definition.products().len() - 1
    }

    /// The same function, with the terms that are not zero, by degree and then by their variables.
    pub fn to_sparse(&self) -> error::Result<SparsePolynomial<B>> {
        let (variables, own, mut sums) =
            (self.variables(), checked(&self.definition, self.coefficients.val())?, BTreeMap::new());
        let starts = starts(variables, self.degree())?;
        for (at, value) in to_host(own.clone())?.into_iter().enumerate().filter(|(_, value)| *value != 0.0) {
            let degree = starts.partition_point(|&start| start <= at) - 1;
            let digits = std::iter::successors(Some(at - starts[degree]), |rest| Some(rest / variables));
            let mut term = Vec::from_iter(digits.take(degree).map(|rest| rest % variables));
            term.sort_unstable();
            *sums.entry((degree, term)).or_insert(0.0) += value;
        }
        sums.retain(|_, value| *value != 0.0);
        if sums.is_empty() {
            sums.insert((0, Vec::new()), 0.0);
        }
        let (terms, values) = sums.into_iter().map(|((_, term), value)| (term, value)).unzip();
        SparsePolynomial::new(variables, terms, to_device(values, (&own.device(), own.dtype())))
    }
}

impl<B: KernelBackend> DensePolynomial<B> {
    /// Its value at each of `[points, variables]`.
    pub fn evaluate(&self, points: Tensor<B, 2>) -> error::Result<Tensor<B, 1>> {
        super::evaluate(&self.definition, points, self.coefficients.val())
    }

    /// Its gradient at each point. That needs no autodiff, which can differentiate it again.
    pub fn gradient(&self, points: Tensor<B, 2>) -> error::Result<Tensor<B, 2>> {
        super::gradient(&self.definition, points, self.coefficients.val())
    }
}
