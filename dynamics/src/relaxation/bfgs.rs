//! BFGS with ASE's step |H|⁻¹f, where |H| is the Hessian with the signs of its eigenvalues dropped.
//!
//! ASE diagonalises H at each step. This keeps B = H⁻¹ instead (Nocedal and Wright, Numerical Optimization, chapter 6),
//! so the step is B f for as long as H is positive definite. An update takes away H s sᵀH / sᵀH s, which turns one
//! eigenvalue with the sign of sᵀH s to zero, and adds y yᵀ / s·y, which gives it the sign of s·y. So the negative
//! eigenvalues can be counted, and looked for only while there are any.

use super::arrays::{LANES, accumulate, difference, dot, scaled, total};
use super::{Point, STIFFNESS, Secant, lanczos};

/// As in ASE, nothing is learnt from a move with no component as long as this, in Å.
const SHORTEST_MOVE: f64 = 1e-7;

#[derive(Debug, Default)]
pub struct Bfgs {
    /// Absent before the first step.
    pub model: Option<Model>,
}

#[derive(Debug)]
pub struct Model {
    pub last: Point,
    /// The lower triangle of B, by rows.
    pub inverse: Vec<f64>,
    /// B f at the last point.
    pub newton: Vec<f64>,
    /// How many eigenvalues of B are negative.
    pub negatives: usize,
}

impl Bfgs {
    pub fn step(&mut self, here: Point) -> Vec<f64> {
        let model = match self.model.take() {
            Some(model) => model.updated(here),
            None => Model::new(here),
        };
        let model = self.model.insert(model);
        if model.negatives == 0 {
            return model.newton.clone();
        }
        let inverse = &model.inverse;
        lanczos::absolute(|vector| product(inverse, vector), &model.last.forces, &mut model.negatives)
            .unwrap_or_else(|| scaled(&model.last.forces, 1.0 / STIFFNESS))
    }

    pub fn cost(&self, here: &Point) -> usize {
        let indefinite = |model: &Model| model.negatives > 0 || Secant::between(&model.last, here).curvature < 0.0;
        let size = here.forces.len();
        size.saturating_mul(size).saturating_mul(if self.model.as_ref().is_some_and(indefinite) { 60 } else { 4 })
    }
}

impl Model {
    fn new(here: Point) -> Self {
        let size = here.forces.len();
        let mut inverse = vec![0.0; size * (size + 1) / 2];
        (0..size).for_each(|row| inverse[row * (row + 3) / 2] = 1.0 / STIFFNESS);
        Self { inverse, newton: scaled(&here.forces, 1.0 / STIFFNESS), last: here, negatives: 0 }
    }

    fn updated(mut self, here: Point) -> Self {
        let secant = Secant::between(&self.last, &here);
        let mut newton = product(&self.inverse, &here.forces);
        if secant.is_usable() && secant.s.iter().any(|x| x.abs() >= SHORTEST_MOVE) {
            let Secant { s, y, curvature } = &secant;
            // As s is along |B| f, sᵀH s has the sign of fᵀB f.
            let was_concave = dot(&self.last.forces, &self.newton) < 0.0;
            self.negatives = self.negatives.saturating_sub(was_concave.into()) + usize::from(*curvature < 0.0);
            // B gains s uᵀ + u sᵀ.
            let by = difference(&self.newton, &newton);
            let mut u = scaled(&by, -1.0 / curvature);
            accumulate(&mut u, 0.5 * (1.0 + dot(y, &by) / curvature) / curvature, s);
            for (i, (&s_i, &u_i)) in s.iter().zip(&u).enumerate() {
                let row = &mut self.inverse[i * (i + 1) / 2..][..=i];
                row.iter_mut().zip(s.iter().zip(&u)).for_each(|(entry, (s_j, u_j))| *entry += s_i * u_j + u_i * s_j);
            }
            accumulate(&mut newton, dot(&u, &here.forces), s);
            accumulate(&mut newton, dot(s, &here.forces), &u);
        }
        let descent = dot(&newton, &here.forces);
        if !descent.is_finite() {
            drop(self);
            return Self::new(here);
        }
        // Rounding, or a mask that bends the step, can hide a change of sign from the count.
        let negatives = self.negatives.clamp((descent < 0.0).into(), newton.len());
        Self { last: here, inverse: self.inverse, newton, negatives }
    }
}

/// A symmetric matrix times a vector, in one pass over its lower triangle.
fn product(triangle: &[f64], vector: &[f64]) -> Vec<f64> {
    let mut result = vec![0.0; vector.len()];
    for (i, &factor) in vector.iter().enumerate() {
        let row = &triangle[i * (i + 1) / 2..][..=i];
        let (entries, entries_rest) = row[..i].as_chunks::<LANES>();
        let (values, values_rest) = vector[..i].as_chunks::<LANES>();
        let (results, results_rest) = result[..i].as_chunks_mut::<LANES>();
        let mut sums = [0.0; LANES];
        for ((entries, values), results) in entries.iter().zip(values).zip(results) {
            for lane in 0..LANES {
                sums[lane] += entries[lane] * values[lane];
                results[lane] += entries[lane] * factor;
            }
        }
        let mut sum = total(sums) + row[i] * factor;
        for ((entry, value), result) in entries_rest.iter().zip(values_rest).zip(results_rest) {
            sum += entry * value;
            *result += entry * factor;
        }
        result[i] = sum;
    }
    result
}
