//! Weights in the kernels' layout, packed for each head and element when an atom first needs them.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use mlipd_atoms::System;
use mlipd_fused::cpu::{self, Buffer, InstructionSet, Matrix, Real, Store, padded};
use mlipd_fused::nesting::Monomial;
use mlipd_models::Program;
use mlipd_models::program::{Feature, Kind, Operation, PolynomialOrder, Weights};

pub(crate) fn kind_of(program: &Program, system: &System, atom: usize) -> Kind {
    let element = program.elements.iter().position(|&known| known == system.structure.numbers()[atom]);
    Kind { head: system.head, element: element.expect("the card has checked the elements") }
}

/// The kinds that some weights tell apart, numbered.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Kinds {
    /// How far the head and the element move the number.
    pub strides: [usize; 2],
    pub count: usize,
}

impl Kinds {
    pub fn new<'a>(program: &Program, weights: impl Iterator<Item = &'a Weights> + Clone) -> Self {
        let by_head = weights.clone().any(|weights| weights.strides.head > 0);
        let by_element = weights.into_iter().any(|weights| weights.strides.element > 0);
        let elements = if by_element { program.elements.len() } else { 1 };
        let count = elements * if by_head { program.heads.len() } else { 1 };
        Self { strides: [usize::from(by_head) * elements, usize::from(by_element)], count }
    }

    pub fn index(&self, kind: Kind) -> usize {
        kind.head * self.strides[0] + kind.element * self.strides[1]
    }
}

/// One value for each of some [`Kinds`].
#[derive(Debug)]
struct PerKind<V> {
    kinds: Kinds,
    values: Vec<OnceLock<V>>,
}

impl<V> PerKind<V> {
    fn new<'a>(program: &Program, weights: impl Iterator<Item = &'a Weights> + Clone) -> Self {
        let kinds = Kinds::new(program, weights);
        Self { kinds, values: (0..kinds.count).map(|_| OnceLock::new()).collect() }
    }

    fn get(&self, kind: Kind, pack: impl FnOnce() -> V) -> &V {
        self.values[self.kinds.index(kind)].get_or_init(pack)
    }
}

/// A sum of products of matrices, or its transpose.
#[derive(Debug)]
pub(crate) struct LinearMap<T> {
    products: Vec<Vec<Weights>>,
    transposed: bool,
    matrices: PerKind<Matrix<T>>,
}

impl<T: Real> LinearMap<T> {
    pub fn new(program: &Program, products: &[Vec<Weights>], transposed: bool) -> Self {
        Self { products: products.to_vec(), transposed, matrices: PerKind::new(program, products.iter().flatten()) }
    }

    /// Whether two kinds have the same matrix.
    pub fn shares(&self, a: Kind, b: Kind) -> bool {
        self.matrices.kinds.index(a) == self.matrices.kinds.index(b)
    }

    pub fn matrix(&self, program: &Program, isa: InstructionSet, kind: Kind) -> &Matrix<T> {
        self.matrices.get(kind, || {
            let (entry, factors) = (sum_of_products(program, isa, &self.products, kind), &self.products[0]);
            let (rows, columns) = (factors[0].rows, factors[factors.len() - 1].columns);
            match self.transposed {
                false => Matrix::new(isa, [rows, columns], entry),
                true => Matrix::new(isa, [columns, rows], |column, row| entry(row, column)),
            }
        })
    }
}

/// The entry at each row and column.
pub(crate) fn sum_of_products(
    program: &Program,
    isa: InstructionSet,
    products: &[Vec<Weights>],
    kind: Kind,
) -> impl Fn(usize, usize) -> f64 + use<> {
    let terms: Vec<Vec<f64>> = products.iter().map(|factors| product(program, isa, factors, kind)).collect();
    let stride = padded::<f64>(products[0][products[0].len() - 1].columns);
    move |row, column| terms.iter().map(|term| term[row * stride + column]).sum()
}

/// The product in float64, with padded rows.
fn product(program: &Program, isa: InstructionSet, factors: &[Weights], kind: Kind) -> Vec<f64> {
    let Weights { rows, columns, .. } = factors[0];
    let mut result = vec![0.0; rows * padded::<f64>(columns)];
    for (to, from) in
        result.chunks_mut(padded::<f64>(columns)).zip(program.graph.matrix(&factors[0], kind).chunks(columns))
    {
        to[..columns].copy_from_slice(from);
    }
    factors[1..].iter().fold(result, |left, weights| {
        let values = program.graph.matrix(weights, kind);
        let right =
            Matrix::new(isa, [weights.rows, weights.columns], |row, column| values[row * weights.columns + column]);
        let mut result = vec![0.0; rows * padded::<f64>(weights.columns)];
        right.apply(&left, &mut result, Store::Overwrite);
        result
    })
}

/// A polynomial whose terms are merged into one coefficient for each monomial and channel.
#[derive(Debug)]
pub(crate) struct Polynomial<T> {
    pub kernel: cpu::Polynomial,
    feature: Feature,
    /// For each order and each of its terms, the row of its monomial's coefficients.
    rows: Vec<Vec<usize>>,
    coefficients: PerKind<Buffer<T>>,
}

impl<T: Real> Polynomial<T> {
    pub fn new(program: &Program, feature: Feature, inputs: &[Feature], orders: &[PolynomialOrder]) -> Self {
        let monomials = orders.iter().map(|order| {
            order.terms.iter().map(|term| Monomial { output: term.component, factors: term.factors.clone() })
        });
        let mut rows: BTreeMap<Monomial, usize> = monomials.clone().flatten().map(|monomial| (monomial, 0)).collect();
        let node = &program.graph[feature];
        let inputs: Vec<usize> = inputs.iter().map(|&input| program.graph[input].components()).collect();
        let kernel = cpu::Polynomial::new(&inputs, node.components(), padded::<T>(node.channels), rows.keys().cloned());
        rows.extend(kernel.monomials().iter().cloned().zip(0..));
        let rows = monomials.map(|order| order.map(|monomial| rows[&monomial]).collect()).collect();
        Self { kernel, feature, rows, coefficients: PerKind::new(program, orders.iter().map(|order| &order.weights)) }
    }

    /// Each order, with the row of each of its terms' monomials.
    pub fn orders<'a>(&'a self, program: &'a Program) -> impl Iterator<Item = (&'a PolynomialOrder, &'a Vec<usize>)> {
        let Operation::Polynomial { orders, .. } = &program.graph[self.feature].operation else {
            unreachable!("`new` was given its orders")
        };
        orders.iter().zip(&self.rows)
    }

    /// `[monomial][padded channel]`, from the weights as they are now.
    pub fn merged(&self, program: &Program, kind: Kind) -> Vec<f64> {
        let channels = program.graph[self.feature].channels;
        let width = padded::<T>(channels);
        let mut sums = vec![0.0; self.kernel.monomials().len() * width];
        for (order, rows) in self.orders(program) {
            let weights = program.graph.matrix(&order.weights, kind);
            for (term, row) in order.terms.iter().zip(rows) {
                let weights = &weights[term.row * channels..][..channels];
                sums[row * width..].iter_mut().zip(weights).for_each(|(sum, weight)| *sum += term.constant * weight);
            }
        }
        sums
    }

    /// The same, made once.
    pub fn coefficients(&self, program: &Program, kind: Kind) -> &[T] {
        self.coefficients.get(kind, || {
            let sums = self.merged(program, kind);
            let mut packed = Buffer::zeros(sums.len());
            packed.iter_mut().zip(sums).for_each(|(to, from)| *to = T::from_f64(from));
            packed
        })
    }
}
