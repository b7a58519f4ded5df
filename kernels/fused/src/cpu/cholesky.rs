//! The factors L Lᵀ of a symmetric positive definite matrix, in float64.
//!
//! The lower triangle lies in strips of rows, each column by column, so that the lanes are rows. Each strip in turn
//! does [`Strip::factor`], and then every later one does [`Strip::eliminate`] with it, in any order or at once.

use std::ops::Range;

use pulp::Simd;

use super::simd::{Kernel, Loop, Vector};
use super::{Buffer, InstructionSet};

/// The rows of a strip: a multiple of three vectors on every instruction set.
pub const ROWS: usize = 24;

/// A pivot that has lost all but this share of its size is rounding noise.
const SINGULAR: f64 = 1e-11;

type Column = [f64; ROWS];

/// A matrix, and later its factor.
pub struct Triangle {
    size: usize,
    values: Buffer<f64>,
}

/// Some rows, with their columns up to the diagonal.
pub struct Strip<'a> {
    rows: Range<usize>,
    columns: &'a mut [Column],
}

/// The columns that the strips before this one have.
fn columns_before(strip: usize) -> usize {
    ROWS * strip * (strip + 1) / 2
}

impl Triangle {
    /// Of `size` rows.
    pub fn zeros(size: usize) -> Self {
        Self { size, values: Buffer::zeros(ROWS * columns_before(size.div_ceil(ROWS))) }
    }

    /// From the top.
    pub fn strips(&mut self) -> Vec<Strip<'_>> {
        let (size, mut rest) = (self.size, self.values.as_chunks_mut().0);
        let strip = |first: usize| {
            Some(Strip { rows: first..size.min(first + ROWS), columns: rest.split_off_mut(..first + ROWS)? })
        };
        (0..size).step_by(ROWS).map_while(strip).collect()
    }

    /// Once it is factored, gives the x for which the matrix times x is `right`.
    pub fn solve(&self, isa: InstructionSet, right: &[f64]) -> Vec<f64> {
        assert_eq!(right.len(), self.size);
        let (strips, columns) = (self.size.div_ceil(ROWS), self.values.as_chunks::<ROWS>().0);
        let mut values = right.to_vec();
        values.resize(strips * ROWS, 0.0);
        isa.run(Loop(
            #[inline(always)]
            || {
                for (strip, forward) in (0..strips).map(|at| (at, true)).chain((0..strips).rev().map(|at| (at, false)))
                {
                    let (left, square) =
                        columns[columns_before(strip)..columns_before(strip + 1)].split_at(strip * ROWS);
                    let square = &square[..ROWS.min(self.size - strip * ROWS)];
                    let (earlier, own) = values.split_at_mut(strip * ROWS);
                    let own = own.first_chunk_mut().expect("the values are padded");
                    if forward { descend(left, square, earlier, own) } else { ascend(left, square, earlier, own) }
                }
            },
        ));
        values.truncate(self.size);
        values
    }
}

/// A strip's part of solving with L.
#[inline(always)]
fn descend(left: &[Column], square: &[Column], earlier: &[f64], own: &mut Column) {
    let mut rest = *own;
    left.iter().zip(earlier).for_each(|(column, &value)| subtract(&mut rest, column, value));
    for (index, column) in square.iter().enumerate() {
        own[index] = rest[index] / column[index];
        subtract(&mut rest, column, own[index]);
    }
}

/// A strip's part of solving with Lᵀ.
#[inline(always)]
fn ascend(left: &[Column], square: &[Column], earlier: &mut [f64], own: &mut Column) {
    let mut found = [0.0; ROWS];
    for (index, column) in square.iter().enumerate().rev() {
        found[index] = (own[index] - dot(column, &found)) / column[index];
    }
    left.iter().zip(earlier).for_each(|(column, value)| *value -= dot(column, &found));
    *own = found;
}

#[inline(always)]
fn subtract(from: &mut Column, column: &Column, factor: f64) {
    (0..ROWS).for_each(|row| from[row] -= column[row] * factor);
}

#[inline(always)]
fn dot(a: &Column, b: &Column) -> f64 {
    let sums: [f64; 8] = std::array::from_fn(|k| a[k] * b[k] + a[k + 8] * b[k + 8] + a[k + 16] * b[k + 16]);
    ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))
}

impl Strip<'_> {
    /// Those of the matrix that it holds.
    pub fn rows(&self) -> Range<usize> {
        self.rows.clone()
    }

    /// Sets an entry. Those above the diagonal have no effect.
    #[inline]
    pub fn set(&mut self, row: usize, column: usize, value: f64) {
        self.columns[column][row - self.rows.start] = value;
    }

    /// Finishes it, once it has eliminated all earlier strips.
    ///
    /// The error is the first row with which the matrix is singular or not positive definite.
    pub fn factor(&mut self, isa: InstructionSet) -> Result<(), usize> {
        let (left, square) = self.columns.split_at_mut(self.rows.start);
        let diagonal: Column = std::array::from_fn(|index| square[index][index]);
        isa.run(Update { square, left, pivot: left });
        for (index, row) in self.rows.clone().enumerate() {
            let mut column = square[index];
            square[..index].iter().for_each(|earlier| subtract(&mut column, earlier, earlier[index]));
            // Written so that what is not a number is refused too.
            (column[index] > SINGULAR * diagonal[index].abs()).then_some(()).ok_or(row)?;
            let scale = column[index].sqrt().recip();
            square[index] = std::array::from_fn(|row| if row < index { 0.0 } else { column[row] * scale });
        }
        Ok(())
    }

    /// Finishes its columns below the diagonal of an earlier strip, which is factored.
    pub fn eliminate(&mut self, isa: InstructionSet, pivot: &Strip) {
        let (left, square) = self.columns[..pivot.rows.end].split_at_mut(pivot.rows.start);
        let (pivot, triangle) = pivot.columns.split_at(left.len());
        isa.run(Update { square, left, pivot });
        isa.run(Loop(
            #[inline(always)]
            || {
                for index in 0..ROWS {
                    let (mut column, scale) = (square[index], triangle[index][index].recip());
                    for (earlier, factors) in square[..index].iter().zip(triangle) {
                        subtract(&mut column, earlier, factors[index]);
                    }
                    (0..ROWS).for_each(|row| square[index][row] = column[row] * scale);
                }
            },
        ));
    }
}

/// square −= left × pivotᵀ
struct Update<'a> {
    square: &'a mut [Column],
    left: &'a [Column],
    pivot: &'a [Column],
}

impl Kernel for Update<'_> {
    fn plain(self) {
        for (left, pivot) in self.left.iter().zip(self.pivot) {
            self.square.iter_mut().zip(pivot).for_each(|(column, &factor)| subtract(column, left, factor));
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        // Three vectors of eight columns fit in 32 registers. In 16, the compiler spills with four.
        if S::REGISTER_COUNT >= 32 { self.tiles::<S, 8>(simd) } else { self.tiles::<S, 3>(simd) }
    }
}

impl Update<'_> {
    #[inline(always)]
    fn tiles<S: Simd, const COLUMNS: usize>(self, simd: S) {
        let lanes = Vector::<S, f64>::LANES;
        for row in (0..ROWS / (3 * lanes)).map(|tile| 3 * lanes * tile) {
            for first in (0..ROWS / COLUMNS).map(|tile| COLUMNS * tile) {
                let mut sums = [[Vector::zero(simd); 3]; COLUMNS];
                for (left, pivot) in self.left.iter().zip(self.pivot) {
                    let mut vectors = [Vector::zero(simd); 3];
                    for k in 0..3 {
                        vectors[k] = Vector::read(simd, &left[row + k * lanes..]);
                    }
                    for column in 0..COLUMNS {
                        let factor = Vector::splat(simd, pivot[first + column]);
                        for k in 0..3 {
                            sums[column][k] = vectors[k].mul_add(factor, sums[column][k]);
                        }
                    }
                }
                for (column, sums) in self.square[first..].iter_mut().zip(sums) {
                    for (k, sum) in sums.into_iter().enumerate() {
                        let to = &mut column[row + k * lanes..];
                        (Vector::read(simd, to) - sum).write(to);
                    }
                }
            }
        }
    }
}
