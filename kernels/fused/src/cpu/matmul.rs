//! Rows of features times a weight matrix.
//!
//! Each output is one chain of fused multiply-adds in the order of the inner index, so a row's bits do not
//! depend on how many rows there are. General matrix libraries do not promise that.
#![allow(unsafe_code)]

use pulp::Simd;

use super::simd::{Kernel, Vector, prefetch};
use super::{Buffer, InstructionSet, Real, padded};

/// The outputs of a panel take this many cache lines. The last may have fewer.
const PANEL_LINES: usize = 4;

/// Weights are fetched this many inputs before they are used.
const AHEAD: usize = 16;

/// What to do with an output's earlier contents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Store {
    /// Replace them, unread.
    Overwrite,
    /// Add to them.
    Add,
}

/// Weights that map `inputs` channels to `outputs` channels.
#[derive(Debug)]
pub struct Matrix<T> {
    inputs: usize,
    /// Padded.
    outputs: usize,
    /// `[panel][input][output]`, so that a kernel reads them in the order of memory.
    values: Buffer<T>,
}

impl<T: Real> Matrix<T> {
    /// The matrix whose entries are `entry(input, output)`.
    pub fn new(inputs: usize, outputs: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        assert!(inputs > 0 && outputs > 0);
        let mut matrix =
            Self { inputs, outputs: padded::<T>(outputs), values: Buffer::zeros(inputs * padded::<T>(outputs)) };
        for output in 0..outputs {
            let (first, step) = matrix.column(output);
            (0..inputs).for_each(|input| matrix.values[first + input * step] = T::from_f64(entry(input, output)));
        }
        matrix
    }

    /// Where an output's weights begin, and how far apart they are.
    #[inline(always)]
    fn column(&self, output: usize) -> (usize, usize) {
        let full = PANEL_LINES * padded::<T>(1);
        let start = output / full * full;
        (start * self.inputs + output - start, full.min(self.outputs - start))
    }

    /// `output = input × self`, for any number of padded rows.
    pub fn apply(&self, isa: InstructionSet, input: &[T], output: &mut [T], store: Store) {
        let rows = output.len() / self.outputs;
        assert!(output.len() == rows * self.outputs && input.len() == rows * padded::<T>(self.inputs));
        isa.run(Product { matrix: self, rows, input, output, store });
    }
}

struct Product<'a, T> {
    matrix: &'a Matrix<T>,
    rows: usize,
    input: &'a [T],
    output: &'a mut [T],
    store: Store,
}

impl<T: Real> Kernel for Product<'_, T> {
    fn plain(self) {
        let Matrix { inputs, outputs, values } = self.matrix;
        for (input, output) in self.input.chunks(padded::<T>(*inputs)).zip(self.output.chunks_mut(*outputs)) {
            for (column, y) in output.iter_mut().enumerate() {
                let (first, step) = self.matrix.column(column);
                let sum =
                    input.iter().zip(values[first..].iter().step_by(step)).take(*inputs).map(|(&x, &w)| x * w).sum();
                *y = if self.store == Store::Add { *y + sum } else { sum };
            }
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let lanes = Vector::<S, T>::LANES;
        let mut column = 0;
        while column < self.matrix.outputs {
            // Six rows of four vectors fill 32 registers; six of two fill 16.
            column += match (self.matrix.outputs - column) / lanes {
                4.. if S::REGISTER_COUNT >= 32 => self.panel::<S, 4>(simd, column),
                2.. => self.panel::<S, 2>(simd, column),
                _ => self.panel::<S, 1>(simd, column),
            };
        }
    }
}

impl<T: Real> Product<'_, T> {
    /// Computes `N` vectors of every row, and returns the columns done.
    #[inline(always)]
    fn panel<S: Simd, const N: usize>(&mut self, simd: S, column: usize) -> usize {
        // Later tiles find the weights in the cache, and have no loads to spare.
        let mut row = self.rows_from::<S, N, true>(simd, 0, column);
        while row < self.rows {
            row += self.rows_from::<S, N, false>(simd, row, column);
        }
        N * Vector::<S, T>::LANES
    }

    /// Computes as many rows as suit the registers and leave no thin remainder, and returns the rows done.
    #[inline(always)]
    fn rows_from<S: Simd, const N: usize, const FETCH: bool>(&mut self, simd: S, row: usize, column: usize) -> usize {
        let tall = S::REGISTER_COUNT >= 16 * N;
        match self.rows - row {
            0 => 0,
            1 => self.tile::<S, 1, N, FETCH>(simd, row, column),
            2 => self.tile::<S, 2, N, FETCH>(simd, row, column),
            3 | 5 | 7 => self.tile::<S, 3, N, FETCH>(simd, row, column),
            4 | 8 => self.tile::<S, 4, N, FETCH>(simd, row, column),
            10 | 14.. if tall => self.tile::<S, 10, N, FETCH>(simd, row, column),
            _ => self.tile::<S, 6, N, FETCH>(simd, row, column),
        }
    }

    /// Computes `M` rows of `N` vectors in registers, and returns the rows done.
    #[inline(always)]
    fn tile<S: Simd, const M: usize, const N: usize, const FETCH: bool>(
        &mut self,
        simd: S,
        row: usize,
        column: usize,
    ) -> usize {
        let lanes = Vector::<S, T>::LANES;
        let Matrix { inputs, outputs, ref values } = *self.matrix;
        let (stride, (first, step)) = (padded::<T>(inputs), self.matrix.column(column));
        assert!(row + M <= self.rows && column + N * lanes <= outputs);
        // SAFETY: the tile lies inside the output by the assertion, and inside one panel, since tiles
        // only narrow from left to right and each divides a panel. `apply` checked the lengths.
        unsafe {
            let input = self.input.as_ptr().add(row * stride);
            let output = self.output.as_mut_ptr().add(row * outputs + column);
            let weights = values.as_ptr().add(first);
            let mut sums = [[Vector::<S, T>::zero(simd); N]; M];
            for k in 0..inputs {
                let mut w = [Vector::zero(simd); N];
                for n in 0..N {
                    w[n] = Vector::load(simd, weights.add(k * step + n * lanes));
                    if FETCH && (n * lanes).is_multiple_of(padded::<T>(1)) {
                        prefetch(weights.wrapping_add((k + AHEAD) * step + n * lanes));
                    }
                }
                for m in 0..M {
                    let x = Vector::splat(simd, *input.add(m * stride + k));
                    for n in 0..N {
                        sums[m][n] = x.mul_add(w[n], sums[m][n]);
                    }
                }
            }
            for m in 0..M {
                for n in 0..N {
                    let at = output.add(m * outputs + n * lanes);
                    match self.store {
                        Store::Overwrite => sums[m][n].store(at),
                        Store::Add => (sums[m][n] + Vector::load(simd, at)).store(at),
                    }
                }
            }
        }
        M
    }
}
