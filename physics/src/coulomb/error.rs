//! Estimates of the errors of Ewald's split, in the units of [`Settings::accuracy`](super::Settings::accuracy).
//!
//! Those for random charges (Kolafa and Perram, Mol. Simul. 9, 351, 1992) fall short for crystals, where a whole shell
//! of neighbours or of Bragg peaks errs with one sign. So each estimate here is its exponential times a weight that
//! covers such a shell, in the energy and in the forces. The tests hold them to both kinds of structure.

use std::f64::consts::PI;
use std::sync::LazyLock;

use mlipd_fused::cpu::electrostatics::ORDERS;

/// [`ALIASES`] has so many values of α × spacing, from the least one on, with this step in the logarithm.
const KNOTS: usize = 17;
const LEAST: f64 = 0.05;
const STEP: f64 = 0.175;

/// For each order, the logarithm of [`aliased`] over α × spacing.
static ALIASES: LazyLock<Vec<[f64; KNOTS]>> = LazyLock::new(|| {
    let knots: [f64; KNOTS] = std::array::from_fn(|knot| LEAST * (STEP * knot as f64).exp());
    ORDERS.map(|order| knots.map(|coarseness| (aliased(order, coarseness) / coarseness).ln())).collect()
});

/// By how much a unit charge's own energy swings as it crosses a cell of the mesh, over α.
///
/// A wave at the share t of the mesh's frequency comes with aliases of (t / (1 ∓ t))^order. This sums those times the
/// influence, whose integral across the axis is the exponential integral E₁(s²) < exp(−s²) ln(1 + 1 / s²).
fn aliased(order: usize, coarseness: f64) -> f64 {
    const POINTS: usize = 24;
    let step = (PI / (2.0 * coarseness)).min(6.0) / POINTS as f64;
    let term = |point: usize| {
        let s = (point as f64 + 0.5) * step;
        let t = coarseness * s / PI;
        let aliases = (t / (1.0 - t)).powi(order as i32) + (t / (1.0 + t)).powi(order as i32);
        aliases * (-s * s).exp() * (s * s).recip().ln_1p()
    };
    2.0 / PI * step * (0..POINTS).map(term).sum::<f64>()
}

/// What the errors depend on in a structure.
#[derive(Debug, Clone, Copy)]
pub(super) struct Matter {
    /// How many charges there are, where small ones count for less: (Σ q²)² / Σ q⁴.
    count: f64,
    /// The side of the cube that each of those has.
    pub spacing: f64,
    /// Above 1 where the force of unit charges 1 Å apart is the stricter measure.
    strictness: f64,
}

impl Matter {
    /// `spacing` gives that of so many charges.
    pub fn new(charges: &[f64], spacing: impl Fn(f64) -> f64) -> Self {
        let largest = charges.iter().fold(0.0, |largest, charge| charge.abs().max(largest));
        let squares = charges.iter().map(|charge| if largest > 0.0 { (charge / largest).powi(2) } else { 1.0 });
        let (second, fourth) = squares.fold((0.0, 0.0), |(second, fourth), x| (second + x, fourth + x * x));
        let count = second * second / fourth;
        let spacing = spacing(count);
        /// For matter that fills only a part of its cell.
        const CROWDING: f64 = 2.0;
        Self { count, spacing, strictness: (CROWDING * (largest / spacing).powi(2) * fourth / second).max(1.0) }
    }

    /// That of the cutoff r: weight × exp(−α² r²).
    pub fn pairs(&self, alpha: f64) -> Tail {
        let a = alpha * self.spacing;
        Tail { weight: self.strictness * (1.0 + 2.0 * a.sqrt() + 2.0 / a), rate: alpha }
    }

    /// That of the waves beyond a sphere of radius k: weight × exp(−k² / 4α²).
    pub fn sphere(&self, alpha: f64) -> Tail {
        // Each charge loses some of its own energy. Those losses add up, where the energy itself grows as √N.
        let a = alpha * self.spacing;
        Tail { weight: self.strictness * (3.0 + 3.0 / (a * a) + 0.4 * a * self.count.sqrt()), rate: 0.5 / alpha }
    }

    /// The same for a box around that sphere, which comes close to it at only six places.
    pub fn faces(&self, alpha: f64) -> Tail {
        let sphere = self.sphere(alpha);
        Tail { weight: sphere.weight / 4.0, ..sphere }
    }

    /// That of the splines, in a cell with these vector lengths and heights.
    pub fn aliasing(&self, alpha: f64, lengths: [f64; 3], heights: [f64; 3]) -> Aliasing {
        /// For Bragg peaks, and for atoms that all lie alike on the mesh.
        const COHERENCE: f64 = 3.0;
        let a = alpha * self.spacing;
        let skew = (0..3).map(|axis| lengths[axis] / heights[axis]).fold(1.0, f64::max);
        // Across a thin cell, the one wave that counts has more weight than the integral gives it.
        let [x, y, z] = heights.map(|height| (PI.sqrt() / (alpha * height)).max(1.0));
        let thinness = x * y * z / x.min(y).min(z);
        // A charge's force on itself and those between random pairs, in quadrature; and then the energy.
        let weight = 7.7 * skew * (a.powi(4) + 2.65 * a).sqrt() + 3.0 * a;
        Aliasing { logarithm: (COHERENCE * self.strictness * thinness * weight).ln(), alpha }
    }
}

/// The error of ending a sum at x: weight × exp(−(rate × x)²).
#[derive(Debug, Clone, Copy)]
pub(super) struct Tail {
    weight: f64,
    rate: f64,
}

impl Tail {
    pub fn error(&self, end: f64) -> f64 {
        self.weight * (-(self.rate * end).powi(2)).exp()
    }

    pub fn end(&self, error: f64) -> f64 {
        (self.weight / error).ln().max(1.0).sqrt() / self.rate
    }
}

/// The error of a mesh.
#[derive(Debug, Clone, Copy)]
pub(super) struct Aliasing {
    logarithm: f64,
    alpha: f64,
}

impl Aliasing {
    pub fn error(&self, order: usize, spacing: f64) -> f64 {
        let (table, at) = (&ALIASES[order - ORDERS.start()], (self.alpha * spacing / LEAST).ln() / STEP);
        let knot = (at as usize).min(KNOTS - 2);
        (self.logarithm + table[knot] + (at - knot as f64) * (table[knot + 1] - table[knot])).exp()
    }

    pub fn spacing(&self, order: usize, error: f64) -> f64 {
        let (table, wanted) = (&ALIASES[order - ORDERS.start()], error.ln() - self.logarithm);
        let knot = table[1..KNOTS - 1].partition_point(|&value| value < wanted);
        let at = knot as f64 + (wanted - table[knot]) / (table[knot + 1] - table[knot]);
        LEAST * (STEP * at).exp() / self.alpha
    }
}
