//! |B| f for a symmetric B with a few negative eigenvalues, from products with B alone.
//!
//! Lanczos's iteration gives an orthonormal Q, starting from f, in which B is a tridiagonal T. Once T has B's negative
//! eigenpairs, Q |T| Qᵀ f is exact, whatever it lacks of the others. See Golub and Van Loan, Matrix Computations, on
//! the Lanczos method and the symmetric QR algorithm.

use super::arrays::{accumulate, dot, rescale, scaled};

/// With this many vectors it settles for what it has, which still leads downhill.
const MOST_VECTORS: usize = 200;

/// An eigenpair has converged when its residual is this share of its eigenvalue.
const TOLERANCE: f64 = 1e-12;

/// The most numbers held for vectors of this size.
pub fn scratch(size: usize) -> usize {
    let vectors = size.min(MOST_VECTORS);
    size.saturating_add(32).saturating_mul(vectors).saturating_add(3 * most_rotations(vectors))
}

/// About four times what a diagonalisation takes.
fn most_rotations(size: usize) -> usize {
    4 * size * size + 64
}

/// Corrects the count of `negatives` where it proves wrong. None if `vector` is zero or the numbers overflow.
pub fn absolute(times: impl Fn(&[f64]) -> Vec<f64>, vector: &[f64], negatives: &mut usize) -> Option<Vec<f64>> {
    let length = Some(dot(vector, vector).sqrt()).filter(|length| length.is_normal())?;
    let mut basis = vec![scaled(vector, 1.0 / length)];
    let (mut diagonal, mut beside) = (Vec::new(), Vec::new());
    let mut next_look = 6;
    loop {
        let (size, newest) = (basis.len(), basis.last()?);
        let mut next = times(newest);
        let whole = dot(&next, &next).sqrt();
        diagonal.push(dot(&next, newest));
        // The recurrence needs only the last two; the pass over all of them then removes what rounding lets back in.
        for known in basis.iter().rev().take(2).chain(&basis) {
            let overlap = dot(&next, known);
            accumulate(&mut next, -overlap, known);
        }
        let rest = Some(dot(&next, &next).sqrt()).filter(|rest| rest.is_finite())?;
        let exhausted = size == vector.len() || rest <= 1e-14 * whole;
        if exhausted || size == next_look {
            let spectrum = Spectrum::of(diagonal.clone(), beside.clone())?;
            let pairs = spectrum.values.iter().zip(spectrum.row(size - 1)).filter(|(value, _)| **value < 0.0);
            let settled: Vec<_> = pairs.map(|(value, last)| rest * last.abs() <= TOLERANCE * -value).collect();
            if exhausted || size == MOST_VECTORS || (settled.len() >= *negatives && !settled.contains(&false)) {
                *negatives = settled.len();
                let mut result = vec![0.0; vector.len()];
                for (weight, known) in spectrum.absolute_first_column().into_iter().zip(&basis) {
                    accumulate(&mut result, weight * length, known);
                }
                return Some(result);
            }
            next_look = (size + 2 + size / 4).min(MOST_VECTORS);
        }
        rescale(&mut next, 1.0 / rest);
        beside.push(rest);
        basis.push(next);
    }
}

/// A tridiagonal matrix as Z Λ Zᵀ. Z stays a product of rotations, as forming it would take the cube of the size.
struct Spectrum {
    values: Vec<f64>,
    /// The first of two neighbouring axes, a cosine and a sine.
    rotations: Vec<(usize, f64, f64)>,
}

impl Spectrum {
    /// By implicit QR steps with Wilkinson's shift.
    fn of(mut values: Vec<f64>, mut beside: Vec<f64>) -> Option<Self> {
        let limit = most_rotations(values.len());
        let mut rotations = Vec::with_capacity(limit);
        let mut end = beside.len();
        while end > 0 {
            let coupled = |&k: &usize| beside[k].abs() > f64::EPSILON * (values[k].abs() + values[k + 1].abs());
            let Some(start) = (0..end).rev().take_while(coupled).last() else {
                end -= 1;
                continue;
            };
            if rotations.len() + (end - start) > limit {
                return None;
            }
            let (half, corner) = (0.5 * (values[end - 1] - values[end]), beside[end - 1]);
            let shift = values[end] - corner * corner / (half + libm::hypot(half, corner).copysign(half));
            let (mut kept, mut bulge) = (values[start] - shift, beside[start]);
            for k in start..end {
                let radius = (kept * kept + bulge * bulge).sqrt();
                let (cos, sin) = if radius > 0.0 { (kept / radius, bulge / radius) } else { (1.0, 0.0) };
                if k > start {
                    beside[k - 1] = radius;
                }
                let mixed = sin * (values[k + 1] - values[k]) + 2.0 * cos * beside[k];
                values[k] += sin * mixed;
                values[k + 1] -= sin * mixed;
                beside[k] = cos * mixed - beside[k];
                if k + 1 < end {
                    (kept, bulge) = (beside[k], sin * beside[k + 1]);
                    beside[k + 1] *= cos;
                }
                rotations.push((k, cos, sin));
            }
        }
        values.iter().all(|value| value.is_finite()).then_some(Self { values, rotations })
    }

    /// One component of every eigenvector.
    fn row(&self, index: usize) -> Vec<f64> {
        let mut row = vec![0.0; self.values.len()];
        row[index] = 1.0;
        self.rotations.iter().for_each(|&(k, cos, sin)| rotate(&mut row, k, cos, sin));
        row
    }

    /// Of Z |Λ| Zᵀ.
    fn absolute_first_column(&self) -> Vec<f64> {
        let mut column: Vec<_> = self.row(0).iter().zip(&self.values).map(|(z, value)| z * value.abs()).collect();
        self.rotations.iter().rev().for_each(|&(k, cos, sin)| rotate(&mut column, k, cos, -sin));
        column
    }
}

fn rotate(vector: &mut [f64], k: usize, cos: f64, sin: f64) {
    (vector[k], vector[k + 1]) = (cos * vector[k] + sin * vector[k + 1], cos * vector[k + 1] - sin * vector[k]);
}
