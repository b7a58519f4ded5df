//! A matrix product whose factors are used where they lie, since each is used only a few times.
#![allow(unsafe_code)]

use std::ops::Range;

use pulp::Simd;

use crate::cpu::simd::{Kernel, Vector};
use crate::cpu::{InstructionSet, Real, Store, padded};

/// So many rows of the right factor stay in the first cache.
const DEPTH: usize = 128;

/// A matrix in any layout.
#[derive(Clone, Copy)]
pub struct Strided<'a, T> {
    /// Its entries.
    pub values: &'a [T],
    /// From one row to the next, and from one column to the next.
    pub strides: [usize; 2],
}

/// `output = left × right`. The rows of `right` and `output` are `width` long, which is padded.
pub fn product<T: Real>(isa: InstructionSet, left: Strided<T>, right: &[T], width: usize, output: (&mut [T], Store)) {
    let (rows, depth, (output, store)) = (output.0.len() / width, right.len() / width, output);
    assert!(width == padded::<T>(width) && output.len() == rows * width && right.len() == depth * width);
    if rows > 0 && depth > 0 {
        assert!((rows - 1) * left.strides[0] + (depth - 1) * left.strides[1] < left.values.len());
        isa.run(Product { left, right, output, rows, width, inner: 0..depth, store });
    } else if store == Store::Overwrite {
        output.fill(T::zero());
    }
}

struct Product<'a, T> {
    left: Strided<'a, T>,
    right: &'a [T],
    output: &'a mut [T],
    rows: usize,
    width: usize,
    inner: Range<usize>,
    store: Store,
}

impl<T: Real> Kernel for Product<'_, T> {
    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let depth = self.inner.end;
        for start in (0..depth).step_by(DEPTH) {
            self.inner = start..depth.min(start + DEPTH);
            let mut column = 0;
            while column < self.width {
                column += match (self.width - column) / Vector::<S, T>::LANES {
                    4.. if S::REGISTER_COUNT >= 32 => self.panel::<S, 4>(simd, column),
                    2.. => self.panel::<S, 2>(simd, column),
                    _ => self.panel::<S, 1>(simd, column),
                };
            }
            self.store = Store::Add;
        }
    }
}

impl<T: Real> Product<'_, T> {
    /// Computes `N` vectors of every row, and returns the columns done.
    #[inline(always)]
    fn panel<S: Simd, const N: usize>(&mut self, simd: S, column: usize) -> usize {
        let mut row = 0;
        while row < self.rows {
            row += match self.rows - row {
                1 => self.tile::<S, 1, N>(simd, row, column),
                2 | 4 => self.tile::<S, 2, N>(simd, row, column),
                3 | 5 | 7 => self.tile::<S, 3, N>(simd, row, column),
                _ => self.tile::<S, 6, N>(simd, row, column),
            };
        }
        N * Vector::<S, T>::LANES
    }

    /// Computes `M` rows of `N` vectors in registers, and returns the rows done.
    #[inline(always)]
    fn tile<S: Simd, const M: usize, const N: usize>(&mut self, simd: S, row: usize, column: usize) -> usize {
        let (lanes, width, [down, across]) = (Vector::<S, T>::LANES, self.width, self.left.strides);
        assert!(row + M <= self.rows && column + N * lanes <= width);
        let mut sums = [[Vector::<S, T>::zero(simd); N]; M];
        // SAFETY: `product` checked that the operands hold all rows, columns and inner indices.
        unsafe {
            let (left, right) = (self.left.values.as_ptr().add(row * down), self.right.as_ptr().add(column));
            for k in self.inner.clone() {
                let mut factors = [Vector::zero(simd); N];
                for n in 0..N {
                    factors[n] = Vector::load(simd, right.add(k * width + n * lanes));
                }
                for m in 0..M {
                    let entry = Vector::splat(simd, *left.add(m * down + k * across));
                    for n in 0..N {
                        sums[m][n] = entry.mul_add(factors[n], sums[m][n]);
                    }
                }
            }
            for m in 0..M {
                for n in 0..N {
                    let at = self.output.as_mut_ptr().add((row + m) * width + column + n * lanes);
                    if self.store == Store::Add { sums[m][n] + Vector::load(simd, at) } else { sums[m][n] }.store(at);
                }
            }
        }
        M
    }
}
