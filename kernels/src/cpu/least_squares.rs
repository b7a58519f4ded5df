//! Least squares over any number of equations, by Householder reflections, in float64.
//!
//! Only the triangle R of the factors QR is kept, and blocks of equations are folded into it. Normal equations would
//! square the condition number, which for monomials is large already.

use mlipd_fused::cpu::{InstructionSet, Loop};
use rayon::prelude::*;

use super::sum_over;

/// The equations of a block.
const BLOCK: usize = 128;

/// About the most numbers of all triangles together.
const TRIANGLE_NUMBERS: usize = 1 << 27;

/// One column of a block of equations.
pub(crate) type Column = [f64; BLOCK];

/// R, as rows, with the right-hand side as a last column.
struct Triangle(Vec<Vec<f64>>);

impl Triangle {
    fn absorb(&mut self, isa: InstructionSet, block: &mut [Column]) {
        isa.run(Loop(
            #[inline(always)]
            || {
                for (at, row) in self.0.iter_mut().enumerate() {
                    let (column, later) = block[at..].split_first_mut().expect("the block has every column");
                    let below = sum_over(column, column, |a, b| a * b);
                    if below == 0.0 {
                        continue;
                    }
                    let diagonal = -(row[0] * row[0] + below).sqrt().copysign(row[0]);
                    let top = row[0] - diagonal;
                    for (entry, other) in row[1..].iter_mut().zip(later) {
                        let share = (top * *entry + sum_over(column, other, |a, b| a * b)) / (diagonal * top);
                        *entry += share * top;
                        for lane in 0..BLOCK {
                            other[lane] += share * column[lane];
                        }
                    }
                    row[0] = diagonal;
                }
            },
        ));
    }
}

pub(crate) enum Failure {
    /// This unknown's column is the first that depends on the earlier ones.
    Dependent(usize),
    Overflow,
}

/// The unknowns that fit best. There must be an equation. A column depends on the earlier ones if no more than
/// the share `noise` of it lies outside their span.
///
/// `fill` gets the first equation of a block and their count, and writes each unknown's column and then the right-hand side.
pub(crate) fn solve(
    isa: InstructionSet,
    [unknowns, equations]: [usize; 2],
    noise: f64,
    fill: impl Fn(usize, usize, &mut [Column]) + Sync,
) -> Result<Vec<f64>, Failure> {
    let zeros = || vec![[0.0; BLOCK]; unknowns + 1];
    // Joining two triangles costs as much as `unknowns` equations.
    let share = equations
        .div_ceil((2 * TRIANGLE_NUMBERS / unknowns.pow(2)).clamp(1, 16))
        .max(8 * unknowns)
        .next_multiple_of(BLOCK);
    let factor = |number: usize| {
        let (mut triangle, mut block) =
            (Triangle((0..unknowns).map(|at| vec![0.0; unknowns + 1 - at]).collect()), zeros());
        for first in (number * share..equations.min((number + 1) * share)).step_by(BLOCK) {
            block.fill([0.0; BLOCK]);
            fill(first, BLOCK.min(equations - first), &mut block);
            triangle.absorb(isa, &mut block);
        }
        triangle
    };
    let join = |mut triangle: Triangle, other: Triangle| {
        for rows in other.0.chunks(BLOCK) {
            let mut block = zeros();
            for (lane, row) in rows.iter().enumerate() {
                block.iter_mut().rev().zip(row.iter().rev()).for_each(|(column, &entry)| column[lane] = entry);
            }
            triangle.absorb(isa, &mut block);
        }
        triangle
    };
    let shares: Vec<_> = (0..equations.div_ceil(share)).into_par_iter().map(factor).collect();
    let Triangle(rows) = shares.into_iter().reduce(join).expect("there is an equation");
    if rows.iter().flatten().any(|entry| !(entry * entry).is_finite()) {
        return Err(Failure::Overflow);
    }
    let norm = |column: usize| (0..=column).map(|at| rows[at][column - at].powi(2)).sum::<f64>().sqrt();
    if let Some(column) = (0..unknowns).find(|&column| rows[column][0].abs() <= noise * norm(column)) {
        return Err(Failure::Dependent(column));
    }
    let mut solution = vec![0.0; unknowns];
    for (at, row) in rows.iter().enumerate().rev() {
        let known: f64 = row[1..].iter().zip(&solution[at + 1..]).map(|(a, b)| a * b).sum();
        solution[at] = (row[row.len() - 1] - known) / row[0];
    }
    Ok(solution)
}
