//! An affine map and its transpose, from one copy of the weights.
//!
//! Weights lie as `[panel][input][output]`, where a panel's outputs fill one cache line. Forward, an output is one
//! chain of multiply-adds over the inputs, which a zero leaves alone. Backward, each lane has a chain over the
//! outputs, and the lanes are summed at the end.
#![allow(unsafe_code)]

use pulp::Simd;

use super::{Layer, padded_copy};
use crate::cpu::simd::{Kernel, Vector, prefetch};
use crate::cpu::{Real, padded};

/// The inputs that the backward takes together.
pub(super) const GROUP: usize = 4;

/// A layer's place among an ensemble's weights, and its biases.
#[derive(Debug)]
pub(super) struct Dense<T> {
    start: usize,
    /// Padded.
    inputs: usize,
    biases: Vec<T>,
}

impl<T: Real> Dense<T> {
    const LINE: usize = padded::<T>(1);

    pub fn new(start: usize, inputs: usize, biases: &[f64]) -> Self {
        Self { start, inputs: padded::<T>(inputs), biases: padded_copy(biases) }
    }

    /// Padded.
    pub fn outputs(&self) -> usize {
        self.biases.len()
    }

    /// From a panel to the next. The gap keeps the lines of one input out of one set of the cache.
    fn stride(&self) -> usize {
        (self.inputs + GROUP) * Self::LINE
    }

    pub fn end(&self) -> usize {
        self.start + self.outputs() / Self::LINE * self.stride()
    }

    pub fn pack(&self, layer: &Layer, values: &mut [T]) {
        for (output, weights) in layer.weights.chunks(layer.weights.len() / layer.biases.len()).enumerate() {
            let first = self.start + output / Self::LINE * self.stride() + output % Self::LINE;
            for (input, &weight) in weights.iter().enumerate() {
                values[first + input * Self::LINE] = T::from_f64(weight);
            }
        }
    }

    /// The weights of the inputs `columns`, which come in whole groups.
    pub fn select<'a>(&'a self, values: &'a [T], columns: &'a [u32]) -> Weights<'a, T> {
        let highest = columns.iter().fold(0, |highest, &column| column.max(highest));
        assert!(columns.len().is_multiple_of(GROUP) && (highest as usize) < self.inputs);
        Weights { values: &values[self.start..self.end()], stride: self.stride(), biases: &self.biases, columns }
    }
}

/// It has a weight for each of its columns and each of its biases.
#[derive(Clone, Copy)]
pub(super) struct Weights<'a, T> {
    values: &'a [T],
    stride: usize,
    biases: &'a [T],
    columns: &'a [u32],
}

impl<T: Real> Weights<'_, T> {
    pub fn inputs(&self) -> usize {
        self.columns.len()
    }

    #[inline(always)]
    fn index(&self, input: u32, output: usize) -> usize {
        let line = Dense::<T>::LINE;
        output / line * self.stride + input as usize * line + output % line
    }

    #[inline(always)]
    fn check(&self, rows: usize, inputs: &[T], outputs: &[T]) {
        assert!(inputs.len() == rows * self.columns.len() && outputs.len() == rows * self.biases.len());
    }
}

/// output = input × weights + biases
pub(super) struct Forward<'a, T> {
    pub weights: Weights<'a, T>,
    pub rows: usize,
    pub input: &'a [T],
    pub output: &'a mut [T],
}

impl<T: Real> Kernel for Forward<'_, T> {
    fn plain(self) {
        let Weights { values, biases, columns, .. } = self.weights;
        self.weights.check(self.rows, self.input, self.output);
        for (row, outputs) in self.output.chunks_mut(biases.len()).enumerate() {
            for (output, y) in outputs.iter_mut().enumerate() {
                let terms = columns.iter().zip(&self.input[row * columns.len()..]);
                *y =
                    terms.fold(biases[output], |sum, (&input, &x)| sum + x * values[self.weights.index(input, output)]);
            }
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        self.weights.check(self.rows, self.input, self.output);
        let (outputs, mut column) = (self.weights.biases.len(), 0);
        while column < outputs {
            // Six rows of four vectors fill 32 registers. With 16, only a few rows can be as wide.
            column += match (outputs - column) / Vector::<S, T>::LANES {
                4.. if S::REGISTER_COUNT >= 32 || self.rows <= 2 => self.strip::<S, 4>(simd, column),
                2.. => self.strip::<S, 2>(simd, column),
                _ => self.strip::<S, 1>(simd, column),
            };
        }
    }
}

impl<T: Real> Forward<'_, T> {
    /// Computes `N` vectors of every row, and returns the columns done.
    #[inline(always)]
    fn strip<S: Simd, const N: usize>(&mut self, simd: S, column: usize) -> usize {
        let mut row = self.rows_from::<S, N, true>(simd, 0, column);
        while row < self.rows {
            row += self.rows_from::<S, N, false>(simd, row, column);
        }
        N * Vector::<S, T>::LANES
    }

    /// Computes as many rows as leave no thin remainder, and returns the rows done.
    #[inline(always)]
    fn rows_from<S: Simd, const N: usize, const FETCH: bool>(&mut self, simd: S, row: usize, column: usize) -> usize {
        match self.rows - row {
            0 => 0,
            1 => self.tile::<S, 1, N, FETCH>(simd, row, column),
            2 => self.tile::<S, 2, N, FETCH>(simd, row, column),
            3 => self.tile::<S, 3, N, FETCH>(simd, row, column),
            4 | 7 | 8 => self.tile::<S, 4, N, FETCH>(simd, row, column),
            5 | 9 | 10 | 14 => self.tile::<S, 5, N, FETCH>(simd, row, column),
            _ => self.tile::<S, 6, N, FETCH>(simd, row, column),
        }
    }

    /// Computes `M` rows of `N` vectors in registers, and returns the rows done. It may fetch the next strip.
    #[inline(always)]
    fn tile<S: Simd, const M: usize, const N: usize, const FETCH: bool>(
        &mut self,
        simd: S,
        row: usize,
        column: usize,
    ) -> usize {
        let (lanes, line) = (Vector::<S, T>::LANES, Dense::<T>::LINE);
        let Weights { values, stride, biases, columns } = self.weights;
        assert!(row + M <= self.rows && column + N * lanes <= biases.len());
        assert!(column.is_multiple_of(line.min(N * lanes)));
        // SAFETY: by the assertions the tile lies inside the output, and starts a panel or stays inside one.
        // `select` checked the columns, and `simd` the lengths.
        unsafe {
            let input = self.input.as_ptr().add(row * columns.len());
            let first = values.as_ptr().add(self.weights.index(0, column));
            let mut sums = [[Vector::<S, T>::zero(simd); N]; M];
            for m in 0..M {
                for n in 0..N {
                    sums[m][n] = Vector::load(simd, biases.as_ptr().add(column + n * lanes));
                }
            }
            for (k, &index) in columns.iter().enumerate() {
                let mut w = [Vector::zero(simd); N];
                for n in 0..N {
                    let at = first.add(index as usize * line + self.weights.index(0, n * lanes));
                    w[n] = Vector::load(simd, at);
                    if FETCH && (n * lanes).is_multiple_of(line) {
                        prefetch(at.wrapping_add((N * lanes).div_ceil(line) * stride));
                    }
                }
                for m in 0..M {
                    let x = Vector::splat(simd, *input.add(m * columns.len() + k));
                    for n in 0..N {
                        sums[m][n] = x.mul_add(w[n], sums[m][n]);
                    }
                }
            }
            for m in 0..M {
                for n in 0..N {
                    sums[m][n].store(self.output.as_mut_ptr().add((row + m) * biases.len() + column + n * lanes));
                }
            }
        }
        M
    }
}

/// The gradient by the inputs, from that by the outputs.
pub(super) struct Backward<'a, T> {
    pub weights: Weights<'a, T>,
    pub rows: usize,
    pub by_output: &'a [T],
    pub by_input: &'a mut [T],
}

impl<T: Real> Kernel for Backward<'_, T> {
    fn plain(self) {
        let Weights { values, biases, columns, .. } = self.weights;
        self.weights.check(self.rows, self.by_input, self.by_output);
        for (row, by_output) in self.by_output.chunks(biases.len()).enumerate() {
            for (&input, by_input) in columns.iter().zip(&mut self.by_input[row * columns.len()..]) {
                let terms = by_output.iter().enumerate();
                *by_input = terms.map(|(output, &g)| g * values[self.weights.index(input, output)]).sum();
            }
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        self.weights.check(self.rows, self.by_input, self.by_output);
        for column in (0..self.weights.columns.len()).step_by(GROUP) {
            let mut row = self.rows_from::<S, true>(simd, 0, column);
            while row < self.rows {
                row += self.rows_from::<S, false>(simd, row, column);
            }
        }
    }
}

impl<T: Real> Backward<'_, T> {
    /// Computes as many rows as suit the registers, and returns the rows done.
    #[inline(always)]
    fn rows_from<S: Simd, const FETCH: bool>(&mut self, simd: S, row: usize, column: usize) -> usize {
        match self.rows - row {
            0 => 0,
            1 => self.tile::<S, 1, FETCH>(simd, row, column),
            2 | 4 => self.tile::<S, 2, FETCH>(simd, row, column),
            6.. if S::REGISTER_COUNT >= 32 => self.tile::<S, 6, FETCH>(simd, row, column),
            _ => self.tile::<S, 3, FETCH>(simd, row, column),
        }
    }

    /// Computes `M` rows of a group in registers, and returns the rows done. It may fetch the next group.
    #[inline(always)]
    fn tile<S: Simd, const M: usize, const FETCH: bool>(&mut self, simd: S, row: usize, column: usize) -> usize {
        let (lanes, line) = (Vector::<S, T>::LANES, Dense::<T>::LINE);
        let Weights { values, stride, biases, columns } = self.weights;
        assert!(row + M <= self.rows && column + GROUP <= columns.len());
        let mut sums = [[Vector::<S, T>::zero(simd); GROUP]; M];
        // SAFETY: the tile lies inside the rows and the columns by the assertion. `select` checked the columns, and
        // `simd` the lengths.
        unsafe {
            let by_output = self.by_output.as_ptr().add(row * biases.len());
            let mut starts = [values.as_ptr(); GROUP];
            for k in 0..GROUP {
                starts[k] = starts[k].add(columns[column + k] as usize * line);
            }
            for panel in 0..biases.len() / line {
                for part in 0..line / lanes {
                    let mut g = [Vector::zero(simd); M];
                    for m in 0..M {
                        g[m] = Vector::load(simd, by_output.add(m * biases.len() + panel * line + part * lanes));
                    }
                    for k in 0..GROUP {
                        let at = starts[k].add(panel * stride + part * lanes);
                        let w = Vector::load(simd, at);
                        if FETCH && part == 0 {
                            prefetch(at.wrapping_add(GROUP * line));
                        }
                        for m in 0..M {
                            sums[m][k] = g[m].mul_add(w, sums[m][k]);
                        }
                    }
                }
            }
            for m in 0..M {
                for k in 0..GROUP {
                    *self.by_input.as_mut_ptr().add((row + m) * columns.len() + column + k) = sums[m][k].sum();
                }
            }
        }
        M
    }
}
