//! Rows of features times a weight matrix.
//!
//! Each output is one chain of fused multiply-adds in the order of the inner index, so a row's bits do not
//! depend on how many rows there are. General matrix libraries do not promise that.
#![allow(unsafe_code)]

use std::ops::Range;

use pulp::Simd;

use super::simd::{Kernel, Vector, prefetch};
use super::{Buffer, InstructionSet, Real, padded};

/// A panel's first tile asks for weights this many inputs before it uses them.
const AHEAD: usize = 16;

/// The later tiles ask for one cache line of the coming panels in this many inputs.
const ROUND: usize = 4;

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
    isa: InstructionSet,
    inputs: usize,
    /// Padded.
    outputs: usize,
    /// `[panel][input][output]`, so that a kernel reads them in the order of memory.
    values: Buffer<T>,
}

impl<T: Real> Matrix<T> {
    /// The matrix whose entries are `entry(input, output)`, laid out for an instruction set.
    pub fn new(isa: InstructionSet, [inputs, outputs]: [usize; 2], entry: impl Fn(usize, usize) -> f64) -> Self {
        assert!(inputs > 0 && outputs > 0);
        let values = Buffer::zeros(inputs * padded::<T>(outputs));
        let mut matrix = Self { isa, inputs, outputs: padded::<T>(outputs), values };
        for panel in matrix.panels() {
            let rows = matrix.values[panel.start * inputs..panel.end * inputs].chunks_mut(panel.len());
            for (input, row) in rows.enumerate() {
                row.iter_mut()
                    .zip(panel.start..outputs)
                    .for_each(|(to, output)| *to = T::from_f64(entry(input, output)));
            }
        }
        matrix
    }

    /// The outputs of each panel: four vectors where there are 32 registers, and two where there are 16.
    fn panels(&self) -> impl Iterator<Item = Range<usize>> + use<T> {
        let (line, outputs, mut end) = (padded::<T>(1), self.outputs, 0);
        let widest = if self.isa.lanes::<T>() == line { 4 * line } else { line };
        std::iter::from_fn(move || {
            let start = end;
            end += widest.min(1 << (outputs - start).checked_ilog2()?);
            Some(start..end)
        })
    }

    /// `output = input × self`, for any number of padded rows.
    pub fn apply(&self, input: &[T], output: &mut [T], store: Store) {
        self.apply_before(None, input, output, store);
    }

    /// The same, while the `next` matrix is brought into the cache.
    pub fn apply_before(&self, next: Option<&Self>, input: &[T], output: &mut [T], store: Store) {
        let rows = output.len() / self.outputs;
        assert!(output.len() == rows * self.outputs && input.len() == rows * padded::<T>(self.inputs));
        let wanted = [&self.values[..], next.map_or(&[], |next| &next.values)];
        self.isa.run(Product { matrix: self, rows, input, output, store, wanted });
    }
}

struct Product<'a, T> {
    matrix: &'a Matrix<T>,
    rows: usize,
    input: &'a [T],
    output: &'a mut [T],
    store: Store,
    /// The weights not yet asked for: this matrix's, and the next one's. A model's do not fit in the second-level cache.
    wanted: [&'a [T]; 2],
}

impl<T: Real> Kernel for Product<'_, T> {
    fn plain(self) {
        let Matrix { inputs, outputs, values, .. } = self.matrix;
        for (input, output) in self.input.chunks(padded::<T>(*inputs)).zip(self.output.chunks_mut(*outputs)) {
            for panel in self.matrix.panels() {
                for (offset, y) in output[panel.clone()].iter_mut().enumerate() {
                    let weights = values[panel.start * inputs + offset..].iter().step_by(panel.len());
                    let sum = input.iter().zip(weights).take(*inputs).map(|(&x, &w)| x * w).sum();
                    *y = if self.store == Store::Add { *y + sum } else { sum };
                }
            }
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let (lanes, line) = (Vector::<S, T>::LANES, padded::<T>(1));
        for panel in self.matrix.panels() {
            let later = &self.matrix.values[panel.end * self.matrix.inputs..];
            self.wanted[0] = std::cmp::min_by_key(self.wanted[0], later, |weights| weights.len());
            match panel.len() / lanes {
                4 if S::REGISTER_COUNT >= 32 => self.panel::<S, 4>(simd, panel.start),
                2 if 2 * lanes >= line => self.panel::<S, 2>(simd, panel.start),
                1 if lanes == line => self.panel::<S, 1>(simd, panel.start),
                _ => unreachable!("a panel is whole lines, and fits the registers"),
            }
        }
    }
}

impl<T: Real> Product<'_, T> {
    /// Computes `N` vectors of every row.
    #[inline(always)]
    fn panel<S: Simd, const N: usize>(&mut self, simd: S, column: usize) {
        // Later tiles find the weights in the cache.
        let mut row = self.rows_from::<S, N, true>(simd, 0, column);
        while row < self.rows {
            row += self.rows_from::<S, N, false>(simd, row, column);
        }
    }

    /// Computes as many rows as suit the registers and leave no thin remainder, and returns the rows done.
    #[inline(always)]
    fn rows_from<S: Simd, const N: usize, const FIRST: bool>(&mut self, simd: S, row: usize, column: usize) -> usize {
        let tall = S::REGISTER_COUNT >= 16 * N;
        match self.rows - row {
            0 => 0,
            1 => self.tile::<S, 1, N, FIRST>(simd, row, column),
            2 => self.tile::<S, 2, N, FIRST>(simd, row, column),
            3 | 5 | 7 => self.tile::<S, 3, N, FIRST>(simd, row, column),
            4 | 8 => self.tile::<S, 4, N, FIRST>(simd, row, column),
            10 | 14.. if tall => self.tile::<S, 10, N, FIRST>(simd, row, column),
            _ => self.tile::<S, 6, N, FIRST>(simd, row, column),
        }
    }

    /// Where the next `count` wanted weights begin, if there are any.
    #[inline(always)]
    fn take_wanted(&mut self, count: usize) -> Option<*const T> {
        let wanted = self.wanted.iter_mut().find(|weights| !weights.is_empty())?;
        wanted.split_off(..count.min(wanted.len())).map(<[T]>::as_ptr)
    }

    /// Computes `M` rows of `N` vectors in registers, and returns the rows done.
    #[inline(always)]
    fn tile<S: Simd, const M: usize, const N: usize, const FIRST: bool>(
        &mut self,
        simd: S,
        row: usize,
        column: usize,
    ) -> usize {
        let (&Matrix { inputs, outputs, ref values, .. }, line) = (self.matrix, padded::<T>(1));
        let (stride, step) = (padded::<T>(inputs), N * Vector::<S, T>::LANES);
        assert!(row + M <= self.rows && column + step <= outputs);
        // SAFETY: the tile lies inside the output by the assertion, and is as wide as the panel that begins at its
        // column. `apply_before` checked the lengths.
        unsafe {
            let input = self.input.as_ptr().add(row * stride);
            let output = self.output.as_mut_ptr().add(row * outputs + column);
            let weights = values.as_ptr().add(column * inputs);
            let (mut sums, mut done) = ([[Vector::<S, T>::zero(simd); N]; M], 0);
            for m in 0..M {
                for offset in (0..step).step_by(line) {
                    prefetch(output.add(m * outputs + offset));
                }
            }
            if !FIRST {
                let wanted = self.take_wanted(inputs / ROUND * line).unwrap_or(weights);
                while done + ROUND <= inputs {
                    prefetch(wanted.wrapping_add(done * (line / ROUND)));
                    for k in 0..ROUND {
                        add_input(simd, &mut sums, input.add(done + k), stride, weights.add((done + k) * step));
                    }
                    done += ROUND;
                }
            }
            for k in done..inputs {
                for offset in (0..if FIRST { step } else { 0 }).step_by(line) {
                    prefetch(weights.wrapping_add((k + AHEAD) * step + offset));
                }
                add_input(simd, &mut sums, input.add(k), stride, weights.add(k * step));
            }
            let at = |m: usize, n: usize| output.add(m * outputs + n * Vector::<S, T>::LANES);
            if self.store == Store::Add {
                for m in 0..M {
                    for n in 0..N {
                        sums[m][n] = sums[m][n] + Vector::load(simd, at(m, n));
                    }
                }
            }
            for m in 0..M {
                for n in 0..N {
                    sums[m][n].store(at(m, n));
                }
            }
        }
        M
    }
}

/// Adds one input of each row, times its weights.
///
/// # Safety
/// `M` numbers that lie `stride` apart must be readable at `input`, and `N` vectors at `weights`.
#[inline(always)]
unsafe fn add_input<S: Simd, T: Real, const M: usize, const N: usize>(
    simd: S,
    sums: &mut [[Vector<S, T>; N]; M],
    input: *const T,
    stride: usize,
    weights: *const T,
) {
    let mut w = [Vector::zero(simd); N];
    // SAFETY: the caller vouches for both.
    unsafe {
        for n in 0..N {
            w[n] = Vector::load(simd, weights.add(n * Vector::<S, T>::LANES));
        }
        for m in 0..M {
            let x = Vector::splat(simd, *input.add(m * stride));
            for n in 0..N {
                sums[m][n] = x.mul_add(w[n], sums[m][n]);
            }
        }
    }
}
