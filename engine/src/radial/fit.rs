//! Fitting a spline to one piece of the radial functions, with as few intervals as the tolerance allows.

use mlipd_fused::cpu::spline::{self, TERMS};

use super::Functions;
use super::domain::Piece;

const FIRST_INTERVALS: usize = 2;
const MAX_INTERVALS: usize = 250;

/// A derivative may be off by this many times the tolerance, per Å.
const SLOPE_ALLOWANCE: f64 = 30.0;

/// Where each interval is checked. The error goes as t²(1 − t²)², which peaks at ±0.58 and is steepest at
/// ±0.29 and ±0.85.
const CHECKS: [f64; 4] = [-0.85, -0.58, 0.29, 0.58];

/// `[interval][column][power]`
pub(super) type Coefficients = Vec<[f64; TERMS]>;

/// A spline whose error is at most `tolerance` times each block's largest value, or none if that takes too
/// many intervals. Each has the exact value and derivative at both its ends, so they join smoothly.
pub(super) fn fit(functions: &Functions, piece: Piece, tolerance: f64) -> Option<Coefficients> {
    // Functions vanish at the cutoff, so their size is taken over the bonding range as well as the piece.
    let samples = (0..8).map(|n| functions.cutoff() * (0.3 + 0.08 * f64::from(n)));
    let samples: Vec<f64> = samples.chain([0.0, 0.5, 1.0].map(|t| piece.start + t * piece.length)).collect();
    let samples = functions.evaluate(piece, &samples);
    let allowed: Vec<f64> = (functions.columns.iter())
        .map(|block| {
            tolerance * largest(samples.chunks(2 * functions.width).flat_map(|pair| &pair[block.in_row.clone()]))
        })
        .collect();

    let mut intervals = FIRST_INTERVALS;
    while intervals <= MAX_INTERVALS {
        let coefficients = interpolate(functions, piece, intervals);
        let excess = excess(functions, piece, &coefficients, &allowed);
        if excess <= 1.0 {
            return Some(coefficients);
        }
        // The slope's error falls with the fifth power of the step, once the step resolves the function.
        intervals = (intervals as f64 * (1.03 * excess.powf(0.18)).clamp(1.1, 4.0)).ceil() as usize;
    }
    None
}

/// The largest magnitude, with NaN as infinity.
fn largest<'a>(values: impl IntoIterator<Item = &'a f64>) -> f64 {
    values.into_iter().fold(0.0, |largest, x| if x.is_nan() { f64::INFINITY } else { x.abs().max(largest) })
}

/// Hermite's quintics, with the values and slopes at t = −1, 0 and 1.
fn interpolate(functions: &Functions, piece: Piece, intervals: usize) -> Coefficients {
    let (half, width) = (piece.length / (2 * intervals) as f64, functions.width);
    let points: Vec<f64> = (0..=2 * intervals).map(|n| piece.start + half * n as f64).collect();
    let exact = functions.evaluate(piece, &points);
    let mut coefficients = Vec::with_capacity(intervals * width);
    for rows in exact.windows(6 * width).step_by(4 * width) {
        coefficients.extend((0..width).map(|column| {
            let at = |point: usize| (rows[2 * point * width + column], half * rows[(2 * point + 1) * width + column]);
            let (low, (c0, c1), high) = (at(0), at(1), at(2));
            // What the even and the odd terms beyond c0 and c1 add up to at t = 1, and their slopes there.
            let (even, even_slope) = ((high.0 + low.0) / 2.0 - c0, (high.1 - low.1) / 2.0);
            let (odd, odd_slope) = ((high.0 - low.0) / 2.0 - c1, (high.1 + low.1) / 2.0 - c1);
            let (c4, c5) = (even_slope / 2.0 - even, (odd_slope - 3.0 * odd) / 2.0);
            [c0, c1, even - c4, odd - c5, c4, c5]
        }));
    }
    coefficients
}

/// The worst error as a multiple of what is `allowed` in its block of columns.
fn excess(functions: &Functions, piece: Piece, coefficients: &Coefficients, allowed: &[f64]) -> f64 {
    let (width, intervals) = (functions.width, coefficients.len() / functions.width);
    let half = piece.length / (2 * intervals) as f64;
    let points = (0..intervals).flat_map(|n| CHECKS.map(|t| piece.start + half * ((2 * n + 1) as f64 + t)));
    let mut errors = functions.evaluate(piece, &points.collect::<Vec<_>>());
    let mut worst = 0.0;
    for (point, pair) in errors.chunks_mut(2 * width).enumerate() {
        let (values, slopes) = pair.split_at_mut(width);
        let (polynomials, t) = (&coefficients[point / CHECKS.len() * width..], CHECKS[point % CHECKS.len()]);
        for ((value, slope), &polynomial) in values.iter_mut().zip(&mut *slopes).zip(polynomials) {
            let found = spline::horner(polynomial, t);
            (*value, *slope) = (*value - found[0], *slope - found[1] / half);
        }
        for (block, allowed) in functions.columns.iter().zip(allowed) {
            let error =
                largest(&values[block.in_row.clone()]).max(largest(&slopes[block.in_row.clone()]) / SLOPE_ALLOWANCE);
            worst = largest(&[worst, error / allowed.max(f64::MIN_POSITIVE)]);
        }
    }
    worst
}
