//! A polynomial as a list of terms.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use burn_core as burn;
use burn_core::module::{Module, Param};
use burn_tensor::backend::Backend;
use burn_tensor::{Tensor, TensorCreationOptions};

use super::random::Random;
use super::{checked, dense, to_device, to_host};
use crate::error::{self, MAX_NUMBERS, ensure};
use crate::{DensePolynomial, KernelBackend, Operand, Path, Product, SegmentedPolynomial};

/// `f(x) = Σₙ coefficients[n] Π x[variable]`, over the variables of term n. Its time goes with the number of terms.
#[derive(Module, Debug)]
pub struct SparsePolynomial<B: Backend> {
    /// One for each term.
    pub coefficients: Param<Tensor<B, 1>>,
    // Records have a place for each field, so whatever else it needs goes inside this one.
    #[module(skip)]
    definition: Definition,
}

#[derive(Clone)]
struct Definition {
    terms: Arc<[Vec<usize>]>,
    polynomial: SegmentedPolynomial,
}

impl fmt::Debug for Definition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} terms in {} variables", self.terms.len(), self.polynomial.inputs()[0].size())
    }
}

pub(super) fn check_terms(variables: usize, terms: &[Vec<usize>]) -> error::Result<()> {
    ensure!((1..=MAX_NUMBERS).contains(&variables), Definition, "a polynomial cannot have {variables} variables");
    ensure!(!terms.is_empty(), Definition, "a polynomial needs a term");
    for (number, variable) in
        terms.iter().enumerate().flat_map(|(number, term)| term.iter().map(move |each| (number, each)))
    {
        ensure!(
            *variable < variables,
            Definition,
            "term {number} has the variable {variable}, and the last variable is {}",
            variables - 1
        );
    }
    Ok(())
}

impl<B: Backend> SparsePolynomial<B> {
    /// Each term lists its variables, as often as their powers say: `[0, 1, 1]` is x₀x₁², and `[]` the constant.
    ///
    /// The coefficients become a parameter of their own, so autodiff does not reach what they were computed from.
    pub fn new(variables: usize, terms: Vec<Vec<usize>>, coefficients: Tensor<B, 1>) -> error::Result<Self> {
        check_terms(variables, &terms)?;
        let ([given], needed) = (coefficients.dims(), terms.len());
        ensure!(given == needed, Shape, "there are {given} coefficients for {needed} terms");
        let mut degrees = BTreeMap::<usize, Vec<Path>>::new();
        for (number, term) in terms.iter().enumerate() {
            degrees.entry(term.len()).or_default().push(Path::new([&term[..], &[number, 0]].concat(), [1.0]));
        }
        let product =
            |(degree, paths)| Product::new(",".repeat(degree + 1), [vec![0; degree], vec![1]].concat(), 0, paths);
        let [points, weights, value] = [variables, needed, 1].map(|count| Operand::new(vec![[]; count]));
        let polynomial =
            SegmentedPolynomial::new(vec![points, weights], vec![value], degrees.into_iter().map(product).collect())?;
        Ok(Self {
            coefficients: Param::from_tensor(coefficients.detach()),
            definition: Definition { terms: terms.into(), polynomial },
        })
    }

    /// With `counts[d]` different terms of the degree d, each as likely as any other, and standard normal coefficients.
    ///
    /// A seed gives the same polynomial on every machine and in every release.
    pub fn random(
        variables: usize,
        counts: &[usize],
        seed: u64,
        options: impl Into<TensorCreationOptions<B>>,
    ) -> error::Result<Self> {
        check_terms(variables, &[Vec::new()])?;
        let mut random = Random::new(seed);
        let terms = counts.iter().enumerate().map(|(degree, &count)| random.terms(variables, degree, count));
        let terms = terms.collect::<error::Result<Vec<_>>>()?.concat();
        check_terms(variables, &terms)?;
        let coefficients = to_device(random.normals(terms.len()), options);
        Self::new(variables, terms, coefficients)
    }

    /// The coefficients of these terms with which the squared errors at some points are least.
    ///
    /// It is solved on the CPU in float64. The coefficients have the type and the device of the points.
    pub fn fit(terms: Vec<Vec<usize>>, points: Tensor<B, 2>, values: Tensor<B, 1>) -> error::Result<Self> {
        let (variables, device, dtype) = (points.dims()[1], points.device(), points.dtype());
        let coefficients = to_device(super::fit::coefficients(&terms, points, values)?, (&device, dtype));
        Self::new(variables, terms, coefficients)
    }

    /// The numbers of a point.
    pub fn variables(&self) -> usize {
        self.definition.polynomial.inputs()[0].size()
    }

    /// In the order of the coefficients.
    pub fn terms(&self) -> &[Vec<usize>] {
        &self.definition.terms
    }

    /// The same function, with each coefficient where its variables are in rising order.
    pub fn to_dense(&self) -> error::Result<DensePolynomial<B>> {
        let (variables, degree) = (self.variables(), self.terms().iter().map(Vec::len).max().unwrap_or(0));
        let (starts, own) =
            (dense::starts(variables, degree)?, checked(&self.definition.polynomial, self.coefficients.val())?);
        let mut coefficients = vec![0.0; starts[degree + 1]];
        for (term, value) in self.terms().iter().zip(to_host(own.clone())?) {
            let mut term = term.clone();
            term.sort_unstable();
            coefficients[starts[term.len()] + term.iter().fold(0, |at, variable| at * variables + variable)] += value;
        }
        DensePolynomial::new(variables, degree, to_device(coefficients, (&own.device(), own.dtype())))
    }
}

impl<B: KernelBackend> SparsePolynomial<B> {
    /// Its value at each of `[points, variables]`.
    pub fn evaluate(&self, points: Tensor<B, 2>) -> error::Result<Tensor<B, 1>> {
        super::evaluate(&self.definition.polynomial, points, self.coefficients.val())
    }

    /// Its gradient at each point. That needs no autodiff, which can differentiate it again.
    pub fn gradient(&self, points: Tensor<B, 2>) -> error::Result<Tensor<B, 2>> {
        super::gradient(&self.definition.polynomial, points, self.coefficients.val())
    }
}
