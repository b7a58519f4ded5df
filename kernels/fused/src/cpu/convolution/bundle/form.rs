//! Which paths can run as a bundle.

use pulp::Scalar;

use super::Formula;
use super::cartesian::{Components, Triple};
use super::message::Message;
use crate::cpu::Harmonics;
use crate::cpu::harmonics::BLOCK;
use crate::cpu::simd::Vector;

/// A set of paths that has a kernel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// From degree 0.
    Scalar,
    /// From degree 1, with an even sum of degrees.
    VectorEven,
    /// From degree 1, with an odd sum.
    VectorOdd,
    /// From degree 2, by contracting it with the direction.
    TensorContracted,
    /// From degree 2, by copying and by turning it.
    TensorTurned,
}

impl Form {
    /// No two have a path in common.
    pub const ALL: [Self; 5] =
        [Self::Scalar, Self::VectorEven, Self::VectorOdd, Self::TensorContracted, Self::TensorTurned];

    /// For each path, the degrees of its input, harmonic and output.
    pub fn degrees(self) -> &'static [[usize; 3]] {
        with_formula!(self, F, F::DEGREES)
    }

    /// The constants `C[m₁, m₂, m₃]` that the formula of a path amounts to, in row-major order.
    ///
    /// They are its projections on the harmonics. The mean over an icosahedron's corners is exact up to degree 5.
    pub fn constants(self, path: usize) -> Vec<f64> {
        let [l1, l2, l3] = self.degrees()[path];
        let [d1, d2, d3] = [l1, l2, l3].map(|l| 2 * l + 1);
        let (corners, mut harmonics) = (icosahedron(), [[0.0; BLOCK]; 9]);
        let axis = |axis: usize| [std::array::from_fn(|lane| corners[lane % corners.len()][axis])];
        Harmonics::new(2).evaluate(&[axis(0), axis(1), axis(2)], &mut harmonics);
        let mut constants = vec![0.0; d1 * d2 * d3];
        for (lane, &corner) in corners.iter().enumerate() {
            for (m1, constants) in constants.chunks_mut(d2 * d3).enumerate() {
                let message = std::iter::once(Unit { direction: corner, component: m1 });
                let output = with_formula!(self, F, F::forward(Scalar, message))[path];
                for (n, constant) in constants.iter_mut().enumerate() {
                    *constant += output[n % d3].sum() * harmonics[l2 * l2 + n / d3][lane] / corners.len() as f64;
                }
            }
        }
        constants
    }

    /// The multiple of a path's own constants that `constants` are, if none is off by more than `tolerance` times
    /// the largest.
    pub fn multiple(self, path: usize, constants: &[f64], tolerance: f64) -> Option<f64> {
        let own = self.constants(path);
        let overlap = |other: &[f64]| own.iter().zip(other).map(|(a, b)| a * b).sum::<f64>();
        let multiple = overlap(constants) / overlap(&own);
        let allowed = tolerance * constants.iter().fold(0.0, |largest: f64, c| largest.max(c.abs()));
        let close = own.iter().zip(constants).all(|(a, b)| (multiple * a - b).abs() <= allowed);
        (close && own.len() == constants.len()).then_some(multiple)
    }
}

/// A message of one component, in which all else is 1.
#[derive(Clone)]
struct Unit {
    direction: [f64; 3],
    component: usize,
}

impl Message<Scalar, f64> for Unit {
    fn direction(&self) -> Triple<Scalar, f64> {
        Triple::splat(Scalar, self.direction)
    }

    fn input(&self) -> Components<Scalar, f64> {
        std::array::from_fn(|m| Vector::splat(Scalar, if m == self.component { 1.0 } else { 0.0 }))
    }

    fn radial(&self, _: usize) -> Vector<Scalar, f64> {
        Vector::splat(Scalar, 1.0)
    }
}

fn icosahedron() -> [[f64; 3]; 12] {
    let golden = (1.0 + 5f64.sqrt()) / 2.0;
    std::array::from_fn(|n| {
        let mut corner = [0.0, [1.0, -1.0][n % 2], [golden, -golden][n / 2 % 2]].map(|x| x / golden.hypot(1.0));
        corner.rotate_left(n / 4);
        corner
    })
}
