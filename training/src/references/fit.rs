//! Least squares of values on the numbers of atoms of each element.

use std::collections::BTreeSet;

use mlipd_atoms::element;

use super::Table;
use crate::Console;

/// An eigenvalue below this share of the largest is the rounding of a zero.
const SINGULAR: f64 = 1e-13;

/// What fits best. Of several that fit equally well, it is the smallest.
#[derive(Debug)]
pub struct Fit {
    /// For the elements that occur.
    pub(crate) table: Table,
    /// How many combinations of them the compositions determine.
    rank: usize,
    /// The root mean square of what is left, per atom.
    rmse_per_atom: f64,
}

impl Fit {
    /// Its reference energies, once the user has been told how good they are.
    pub fn told(self, console: &mut dyn Console) -> Table {
        let (elements, rank) = (element::list(&Vec::from_iter(self.table.keys().copied())), self.rank);
        console.say(&format!("reference energies: fitted, to {:.4} eV an atom", self.rmse_per_atom));
        if rank < self.table.len() {
            console.warn(&format!(
                "the compositions determine only {rank} of the {} reference energies of {elements}, so energies hold for \
                 such compositions alone; isolated atoms would determine all",
                self.table.len()
            ));
        }
        self.table
    }
}

/// Each row has atomic numbers and a value. `ridge` times the squares of the results is added to those of the errors.
pub fn fit(rows: &[(&[u32], f64)], ridge: f64) -> Fit {
    let elements = Vec::from_iter(BTreeSet::from_iter(rows.iter().flat_map(|(numbers, _)| numbers.iter().copied())));
    let counts = |numbers: &[u32]| {
        let mut places = Vec::from_iter(numbers.iter().filter_map(|number| elements.binary_search(number).ok()));
        places.sort_unstable();
        Vec::from_iter(places.chunk_by(|a, b| a == b).map(|run| (run[0], run.len() as f64)))
    };
    let (compositions, size) = (Vec::from_iter(rows.iter().map(|(numbers, _)| counts(numbers))), elements.len());
    // Sums of whole numbers, so a missing rank is exact.
    let mut normal = vec![vec![0.0; size]; size];
    for counts in &compositions {
        counts.iter().for_each(|&(a, x)| counts.iter().for_each(|&(b, y)| normal[a][b] += x * y));
    }
    let mut modes = eigen(normal);
    let largest = modes.iter().map(|(value, _)| *value).fold(0.0, f64::max);
    modes.retain(|(value, _)| *value > SINGULAR * largest);

    let residuals = |solution: &[f64]| {
        let fitted =
            compositions.iter().map(|counts| counts.iter().map(|&(at, count)| count * solution[at]).sum::<f64>());
        Vec::from_iter(rows.iter().zip(fitted).map(|((_, value), fitted)| value - fitted))
    };
    // The normal equations square the condition. Solving again for what is left wins those digits back.
    let mut solution = vec![0.0; size];
    for _ in 0..3 {
        let mut pull = Vec::from_iter(solution.iter().map(|value| -ridge * value));
        for (counts, residual) in compositions.iter().zip(residuals(&solution)) {
            counts.iter().for_each(|&(at, count)| pull[at] += count * residual);
        }
        for (value, vector) in &modes {
            let step = vector.iter().zip(&pull).map(|(a, b)| a * b).sum::<f64>() / (value + ridge);
            solution.iter_mut().zip(vector).for_each(|(sum, part)| *sum += step * part);
        }
    }
    let squares =
        rows.iter().zip(residuals(&solution)).map(|((numbers, _), left)| (left / numbers.len() as f64).powi(2));
    let rmse_per_atom = (squares.sum::<f64>() / rows.len().max(1) as f64).sqrt();
    Fit { table: elements.iter().copied().zip(solution).collect(), rank: modes.len(), rmse_per_atom }
}

/// The eigenvalues and eigenvectors of a symmetric matrix, by Jacobi's rotations.
fn eigen(mut matrix: Vec<Vec<f64>>) -> Vec<(f64, Vec<f64>)> {
    let size = matrix.len();
    let mut vectors =
        Vec::from_iter((0..size).map(|row| Vec::from_iter((0..size).map(|column| f64::from(row == column)))));
    // They converge quadratically, in ten sweeps or so.
    for (p, q) in (0..30).flat_map(|_| (0..size).flat_map(|q| (0..q).map(move |p| (p, q)))) {
        if matrix[p][q].abs() <= 1e-18 * (matrix[p][p].abs() + matrix[q][q].abs()) {
            continue;
        }
        let (sin, cos) = ((2.0 * matrix[p][q] / (matrix[q][q] - matrix[p][p])).atan() / 2.0).sin_cos();
        let turn = |a: f64, b: f64| (cos * a - sin * b, sin * a + cos * b);
        matrix.iter_mut().for_each(|row| (row[p], row[q]) = turn(row[p], row[q]));
        for rows in [&mut matrix, &mut vectors] {
            (0..size).for_each(|k| (rows[p][k], rows[q][k]) = turn(rows[p][k], rows[q][k]));
        }
    }
    vectors.into_iter().enumerate().map(|(index, vector)| (matrix[index][index], vector)).collect()
}
