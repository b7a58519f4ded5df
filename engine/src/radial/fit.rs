//! Fitting a spline to one piece of the radial functions, with as few knots as the tolerance allows.

use mlipd_kernels::cpu::spline::{self, SUPPORT};

use super::Functions;
use super::domain::Piece;

const FIRST_INTERVALS: usize = 4;
const MAX_INTERVALS: usize = 400;

/// A derivative may be off by this many times the tolerance, per Å.
const SLOPE_ALLOWANCE: f64 = 30.0;

/// Where each interval is checked: a spline's values are worst at its middle and its slopes near its quarters.
/// The first and last intervals are pinned at their middles, which these avoid.
const CHECKS: [f64; 3] = [0.2, 0.45, 0.8];

/// `intervals + 5` rows of coefficients.
pub(super) struct Spline {
    pub intervals: usize,
    pub rows: Vec<f64>,
}

/// A spline whose error is at most `tolerance` times each block's largest value, or none if that takes too
/// many knots. It has the exact value and derivative at both ends, so pieces join smoothly.
pub(super) fn fit(functions: &Functions, piece: Piece, tolerance: f64) -> Option<Spline> {
    // Functions vanish at the cutoff, so their size is taken over the bonding range as well as the piece.
    let samples = (0..8).map(|n| functions.cutoff() * (0.3 + 0.08 * f64::from(n)));
    let samples: Vec<f64> = samples.chain([0.0, 0.5, 1.0].map(|t| piece.start + t * piece.length)).collect();
    let samples = functions.evaluate(piece.radii, &samples);
    let allowed: Vec<f64> = (functions.columns.iter())
        .map(|block| tolerance * largest(samples.chunks(2 * functions.width).flat_map(|pair| &pair[block.in_row()])))
        .collect();

    let mut intervals = FIRST_INTERVALS;
    while intervals <= MAX_INTERVALS {
        let spline = interpolate(functions, piece, intervals);
        let excess = excess(functions, piece, &spline, &allowed);
        if excess <= 1.0 {
            return Some(spline);
        }
        // The slope's error falls with the fifth power of the step, once the step resolves the function.
        intervals = (intervals as f64 * (1.03 * excess.powf(0.18)).clamp(1.1, 3.0)).ceil() as usize;
    }
    None
}

/// The largest magnitude, with NaN as infinity.
fn largest<'a>(values: impl IntoIterator<Item = &'a f64>) -> f64 {
    values.into_iter().fold(0.0, |largest, x| if x.is_nan() { f64::INFINITY } else { x.abs().max(largest) })
}

fn distances(piece: Piece, intervals: usize, points: &[f64]) -> Vec<f64> {
    points.iter().map(|point| piece.start + piece.length * point / intervals as f64).collect()
}

/// The first row that a point reads, and the weights of the value and of the slope per interval.
fn weights(point: f64, intervals: usize) -> (usize, [(f64, f64); SUPPORT]) {
    let first = (point as usize).min(intervals - 1);
    (first, std::array::from_fn(|row| spline::weight(row, point - first as f64)))
}

fn add_multiple(factor: f64, from: &[f64], to: &mut [f64]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to += factor * from);
}

/// The spline through the knots and the middles of the outer intervals, with the slopes of both ends.
fn interpolate(functions: &Functions, piece: Piece, intervals: usize) -> Spline {
    let (end, size, width) = (intervals as f64, intervals + SUPPORT - 1, functions.width);
    let points: Vec<f64> =
        [0.0, 0.0, 0.5].into_iter().chain((1..intervals).map(|n| n as f64)).chain([end - 0.5, end, end]).collect();
    let exact = functions.evaluate(piece.radii, &distances(piece, intervals, &points));
    let (mut matrix, mut rows) = (vec![vec![0.0; size]; size], Vec::with_capacity(size));
    for (index, (&point, pair)) in points.iter().zip(exact.chunks(2 * width)).enumerate() {
        let is_slope = index == 1 || index == size - 2;
        let (first, weights) = weights(point, intervals);
        matrix[index][first..first + SUPPORT]
            .copy_from_slice(&weights.map(|(value, slope)| if is_slope { slope } else { value }));
        rows.push(match is_slope {
            true => pair[width..].iter().map(|slope| slope * piece.length / end).collect(),
            false => pair[..width].to_vec(),
        });
    }
    solve(&mut matrix, &mut rows);
    Spline { intervals, rows: rows.concat() }
}

/// Gaussian elimination of a matrix whose entries lie within `SUPPORT` of its diagonal.
fn solve(matrix: &mut [Vec<f64>], rows: &mut [Vec<f64>]) {
    let size = matrix.len();
    for column in 0..size {
        let below = column + 1..size.min(column + SUPPORT);
        let better =
            |best: usize, row: usize| if matrix[row][column].abs() > matrix[best][column].abs() { row } else { best };
        let pivot = below.clone().fold(column, better);
        matrix.swap(column, pivot);
        rows.swap(column, pivot);
        for row in below {
            let factor = -matrix[row][column] / matrix[column][column];
            if factor != 0.0 {
                for system in [&mut *matrix, &mut *rows] {
                    let (upper, lower) = system.split_at_mut(row);
                    add_multiple(factor, &upper[column], &mut lower[0]);
                }
            }
        }
    }
    for row in (0..size).rev() {
        let (current, later) = rows.split_at_mut(row + 1);
        for (&entry, solved) in matrix[row][row + 1..].iter().zip(later).filter(|(entry, _)| **entry != 0.0) {
            add_multiple(-entry, solved, &mut current[row]);
        }
        current[row].iter_mut().for_each(|value| *value /= matrix[row][row]);
    }
}

/// The worst error as a multiple of what is `allowed` in its block of columns.
fn excess(functions: &Functions, piece: Piece, spline: &Spline, allowed: &[f64]) -> f64 {
    let (Spline { intervals, rows }, width) = (spline, functions.width);
    let points: Vec<f64> = (0..*intervals).flat_map(|interval| CHECKS.map(|check| interval as f64 + check)).collect();
    let mut errors = functions.evaluate(piece.radii, &distances(piece, *intervals, &points));
    let mut worst = 0.0;
    for (&point, pair) in points.iter().zip(errors.chunks_mut(2 * width)) {
        let (values, slopes) = pair.split_at_mut(width);
        let (first, weights) = weights(point, *intervals);
        for ((value, slope), row) in weights.into_iter().zip(rows[first * width..].chunks(width)) {
            add_multiple(-value, row, values);
            add_multiple(-slope * *intervals as f64 / piece.length, row, slopes);
        }
        for (block, allowed) in functions.columns.iter().zip(allowed) {
            let error = largest(&values[block.in_row()]).max(largest(&slopes[block.in_row()]) / SLOPE_ALLOWANCE);
            worst = largest(&[worst, error / allowed.max(f64::MIN_POSITIVE)]);
        }
    }
    worst
}
