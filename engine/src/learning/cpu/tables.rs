//! Weights in the kernels' layout for one batch, and the way back from their gradients to the parameters.

use mlipd_fused::cpu::{Buffer, Real, padded};
use mlipd_models::Program;
use mlipd_models::program::{Kind, Weights};

use crate::per_kind::Polynomial;

/// What a table holds.
pub(super) enum Source<T> {
    Weights(Weights),
    /// Constants, row-major.
    Fixed(Vec<f64>),
    /// A row for each monomial.
    Coefficients(Polynomial<T>),
}

/// One matrix, or one for each of the batch's kinds of atom.
pub(super) struct Table<T> {
    pub source: Source<T>,
    pub rows: usize,
    pub columns: usize,
    pub by_kind: bool,
    pub is_trained: bool,
    /// `[kind][row][padded column]`
    pub matrices: Buffer<T>,
    /// `[kind][column][padded row]`, but for coefficients.
    pub transposes: Buffer<T>,
}

impl<T: Real> Table<T> {
    /// `views` are the weights that it is made of, and `sums` is empty for a parameter that is not trained.
    pub fn new(source: Source<T>, [rows, columns]: [usize; 2], views: &[Weights], sums: &[Vec<f64>]) -> Self {
        let by_kind = views.iter().any(|view| view.strides.head + view.strides.element > 0);
        let is_trained = views.iter().any(|view| !sums[view.parameter].is_empty());
        Self { source, rows, columns, by_kind, is_trained, matrices: Buffer::default(), transposes: Buffer::default() }
    }

    /// The numbers of one matrix.
    pub fn size(&self) -> usize {
        self.rows * padded::<T>(self.columns)
    }

    /// The one whose coefficients it holds.
    pub fn polynomial(&self) -> &Polynomial<T> {
        let Source::Coefficients(polynomial) = &self.source else {
            unreachable!("a polynomial has a table of its own")
        };
        polynomial
    }

    fn kinds<'a>(&self, all: &'a [Kind]) -> &'a [Kind] {
        if self.by_kind { all } else { &all[..1] }
    }

    pub fn pack(&mut self, program: &Program, kinds: &[Kind]) {
        let (kinds, size, rows, columns) = (self.kinds(kinds), self.size(), self.rows, self.columns);
        let (width, height) = (padded::<T>(columns), padded::<T>(rows));
        self.matrices.reuse(kinds.len() * size).fill(T::zero());
        for (matrix, &kind) in self.matrices.chunks_mut(size.max(1)).zip(kinds) {
            let (values, stride) = match &self.source {
                Source::Weights(weights) => (program.graph.matrix(weights, kind), columns),
                Source::Fixed(values) => (values.clone(), columns),
                Source::Coefficients(polynomial) => (polynomial.merged(program, kind), width),
            };
            for (to, from) in matrix.chunks_mut(width).zip(values.chunks(stride)) {
                to.iter_mut().zip(from).for_each(|(to, &from)| *to = T::from_f64(from));
            }
        }
        if !matches!(self.source, Source::Coefficients(_)) {
            self.transposes.reuse(kinds.len() * columns * height).fill(T::zero());
            for (transpose, matrix) in self.transposes.chunks_mut(columns * height).zip(self.matrices.chunks(size)) {
                for (column, to) in transpose.chunks_mut(height).enumerate() {
                    to.iter_mut().zip(matrix.chunks(width)).for_each(|(to, row)| *to = row[column]);
                }
            }
        }
    }

    /// Makes a buffer its gradient, which is zero.
    pub fn clear(&self, gradient: &mut Buffer<T>) {
        // The polynomial's kernel writes it in any case.
        let is_written = self.is_trained || matches!(self.source, Source::Coefficients(_));
        gradient.reuse(if is_written { self.matrices.len() } else { 0 }).fill(T::zero());
    }

    /// Adds its gradient to those of the parameters.
    pub fn unpack(&self, (program, kinds): (&Program, &[Kind]), gradient: &[T], sums: &mut [Vec<f64>]) {
        for (matrix, &kind) in gradient.chunks(self.size().max(1)).zip(self.kinds(kinds)) {
            let rows = |row: usize| &matrix[row * padded::<T>(self.columns)..][..self.columns];
            let mut add = |weights: &Weights, row: usize, factor: f64, terms: &[T]| {
                let Some(entries) = sums[weights.parameter].get_mut(weights.start(kind) + row * weights.strides.row..)
                else {
                    return;
                };
                let add = |(sum, term): (&mut f64, &T)| *sum += weights.scale * factor * term.as_f64();
                match weights.strides.column {
                    1 => entries.iter_mut().zip(terms).for_each(add),
                    stride => terms.iter().enumerate().for_each(|(column, term)| {
                        entries.get_mut(column * stride).into_iter().for_each(|sum| add((sum, term)));
                    }),
                }
            };
            match &self.source {
                Source::Weights(weights) => (0..self.rows).for_each(|row| add(weights, row, 1.0, rows(row))),
                Source::Fixed(_) => {}
                Source::Coefficients(polynomial) => {
                    for (order, monomials) in polynomial.orders(program) {
                        for (term, &monomial) in order.terms.iter().zip(monomials) {
                            add(&order.weights, term.row, term.constant, rows(monomial));
                        }
                    }
                }
            }
        }
    }
}
