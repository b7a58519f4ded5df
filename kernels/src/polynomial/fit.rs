//! The least-squares fit of a polynomial's coefficients.

use burn_tensor::backend::Backend;
use burn_tensor::{DType, Tensor};

use super::sparse::check_terms;
use super::{monomials, to_host};
use crate::Error;
use crate::cpu::instruction_set;
use crate::cpu::least_squares::{self, Column, Failure};
use crate::error::{Result, ensure};

/// The solver holds the square of this many numbers.
const MAX_TERMS: usize = 1 << 14;

fn check_counts(terms: usize, points: usize) -> Result<()> {
    ensure!(terms <= MAX_TERMS, Fit, "a fit takes at most {MAX_TERMS} terms, and this has {terms}");
    ensure!(terms <= points, Fit, "{points} points cannot determine {terms} coefficients");
    Ok(())
}

/// Every term up to a degree, if points of this shape could determine them.
pub(super) fn all_terms([points, variables]: [usize; 2], degree: usize) -> Result<Vec<Vec<usize>>> {
    check_counts(monomials(degree.saturating_add(1), variables), points)?;
    let mut terms: Vec<Vec<usize>> = vec![Vec::new()];
    for next in 0.. {
        let Some(term) = terms.get(next).filter(|term| term.len() < degree).cloned() else { break };
        terms.extend((term.last().copied().unwrap_or(0)..variables).map(|variable| [&term[..], &[variable]].concat()));
    }
    Ok(terms)
}

pub(super) fn coefficients<B: Backend>(
    terms: &[Vec<usize>],
    points: Tensor<B, 2>,
    values: Tensor<B, 1>,
) -> Result<Vec<f64>> {
    let ([count, variables], [given]) = (points.dims(), values.dims());
    check_terms(variables, terms)?;
    ensure!(given == count, Shape, "there are {given} values for {count} points");
    check_counts(terms.len(), count)?;
    // What rounding leaves of a term that depends on others: that of the solver, or of narrower points.
    let noise = if points.dtype() == DType::F64 { 1e-12 } else { f32::EPSILON.into() };
    solve(terms, &to_host(points)?, &to_host(values)?, noise)
}

fn solve(terms: &[Vec<usize>], points: &[f64], values: &[f64], noise: f64) -> Result<Vec<f64>> {
    let variables = points.len() / values.len();
    for (number, (point, value)) in points.chunks(variables).zip(values).enumerate() {
        ensure!(point.iter().chain([value]).all(|x| x.is_finite()), Fit, "point {number} or its value is not finite");
    }
    let fill = |first: usize, count: usize, block: &mut [Column]| {
        let points = &points[first * variables..][..count * variables];
        for (term, column) in terms.iter().zip(&mut *block) {
            column[..count].fill(1.0);
            for &variable in term {
                column
                    .iter_mut()
                    .zip(points.chunks_exact(variables))
                    .for_each(|(entry, point)| *entry *= point[variable]);
            }
        }
        block[terms.len()][..count].copy_from_slice(&values[first..][..count]);
    };
    least_squares::solve(instruction_set()?, [terms.len(), values.len()], noise, fill).map_err(|failure| {
        Error::Fit(match failure {
            Failure::Dependent(at) => {
                format!("at these points, term {at} ({:?}) is zero or a combination of the earlier ones", terms[at])
            }
            Failure::Overflow => "the terms or the values overflow; scale them down".into(),
        })
    })
}
