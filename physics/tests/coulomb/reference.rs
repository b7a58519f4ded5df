//! Textbook sums that share nothing with the term. Each gives dE/dq, for cells that are not very skewed.

use std::f64::consts::{FRAC_2_SQRT_PI, PI, TAU};

use libm::{erf, erfc};
use mlipd_atoms::vector::{Vector, add, combine, cross, determinant, dot, norm, scale, subtract};

use super::case::{COULOMB, Case};

const ALPHA: f64 = 0.4;

fn reciprocal(cell: &[Vector; 3]) -> [Vector; 3] {
    [0, 1, 2].map(|a| scale(cross(cell[(a + 1) % 3], cell[(a + 2) % 3]), TAU / determinant(cell)))
}

/// The points of a lattice in a box around a sphere.
fn points(basis: &[Vector; 3], periodic: [bool; 3], radius: f64) -> Vec<Vector> {
    let reach = |axis: usize| (radius * norm(reciprocal(basis)[axis]) / TAU) as i32 + 1;
    let [a, b, c] = [0, 1, 2].map(|axis| if periodic[axis] { reach(axis) } else { 0 });
    let indices = (-a..=a).flat_map(|x| (-b..=b).flat_map(move |y| (-c..=c).map(move |z| [x, y, z])));
    indices.map(|indices| combine(indices.map(f64::from), basis)).collect()
}

/// `near` is summed over images within `cutoff`, `far` takes each pair once, and `own` each charge.
fn potentials(case: &Case, cutoff: f64, near: impl Fn(f64) -> f64, far: impl Fn(Vector) -> f64, own: f64) -> Vec<f64> {
    let shifts = points(&case.cell, case.periodic, cutoff);
    let pair = |vector: Vector| {
        let distances = shifts.iter().map(|&shift| norm(add(vector, shift))).filter(|&r| r > 0.0 && r < cutoff);
        distances.map(&near).sum::<f64>() + far(vector)
    };
    let sources = || case.positions.iter().zip(&case.charges);
    let at = |point: Vector| sources().map(|(&source, charge)| charge * pair(subtract(point, source))).sum::<f64>();
    sources().map(|(&point, charge)| COULOMB * (at(point) + own * charge)).collect()
}

pub fn direct(case: &Case) -> Vec<f64> {
    potentials(case, 1e10, f64::recip, |_| 0.0, 0.0)
}

/// As LAMMPS computes coul/dsf.
pub fn dsf(case: &Case, alpha: f64, cutoff: f64) -> Vec<f64> {
    let edge = erfc(alpha * cutoff) / cutoff;
    let force = (edge + FRAC_2_SQRT_PI * alpha * (-(alpha * cutoff).powi(2)).exp()) / cutoff;
    let near = |r: f64| erfc(alpha * r) / r - edge + force * (r - cutoff);
    potentials(case, cutoff, near, |_| 0.0, -(edge + force * cutoff) - FRAC_2_SQRT_PI * alpha)
}

fn split(case: &Case, wave: impl Fn(Vector, Vector) -> f64) -> Vec<f64> {
    let waves = points(&reciprocal(&case.cell), case.periodic, 12.0 * ALPHA);
    let far = |vector: Vector| waves.iter().map(|&k| wave(k, vector)).sum();
    potentials(case, 6.0 / ALPHA, |r| erfc(ALPHA * r) / r, far, -FRAC_2_SQRT_PI * ALPHA)
}

pub fn ewald(case: &Case) -> Vec<f64> {
    let wave = |k: Vector, vector: Vector| match dot(k, k) {
        0.0 => -PI / ALPHA.powi(2),
        square => 4.0 * PI / square * (-square / (2.0 * ALPHA).powi(2)).exp() * dot(k, vector).cos(),
    };
    split(case, |k, vector| wave(k, vector) / case.volume())
}

/// Parry, Surf. Sci. 49, 433 (1975), for a slab whose third vector is normal to the others.
pub fn parry(case: &Case) -> Vec<f64> {
    let (normal, area) = (scale(case.cell[2], 1.0 / norm(case.cell[2])), norm(cross(case.cell[0], case.cell[1])));
    split(case, |k, vector| {
        let (z, length) = (dot(vector, normal), norm(k));
        let side = |z: f64| (length * z).exp() * erfc(length / (2.0 * ALPHA) + ALPHA * z);
        match length {
            0.0 => -TAU / area * (z * erf(ALPHA * z) + (-(ALPHA * z).powi(2)).exp() / (ALPHA * PI.sqrt())),
            _ => PI / (area * length) * (side(z) + side(-z)) * dot(k, vector).cos(),
        }
    })
}
