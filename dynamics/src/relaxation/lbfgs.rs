//! L-BFGS without a line search: Nocedal, Math. Comp. 35, 773 (1980), with ASE's constants.

use std::collections::VecDeque;

use super::arrays::{accumulate, dot, rescale};
use super::{Point, STIFFNESS, Secant};

/// How many secants it keeps.
pub const MEMORY: usize = 100;

#[derive(Debug, Default)]
pub struct Lbfgs {
    pub last: Option<Point>,
    /// The oldest first.
    pub secants: VecDeque<Secant>,
}

impl Lbfgs {
    pub fn step(&mut self, here: Point) -> Vec<f64> {
        if let Some(secant) = self.last.take().map(|last| Secant::between(&last, &here)).filter(Secant::is_usable) {
            if self.secants.len() == MEMORY {
                self.secants.pop_front();
            }
            self.secants.push_back(secant);
        }
        let mut step = self.inverse_hessian_times(&here.forces);
        let descent = dot(&step, &here.forces);
        if !descent.is_finite() {
            self.secants.clear();
            step = self.inverse_hessian_times(&here.forces);
        } else if descent < 0.0 {
            rescale(&mut step, -1.0);
        }
        self.last = Some(here);
        step
    }

    fn inverse_hessian_times(&self, forces: &[f64]) -> Vec<f64> {
        let mut step = forces.to_vec();
        let mut weights = [0.0; MEMORY];
        for (secant, weight) in self.secants.iter().zip(&mut weights).rev() {
            *weight = dot(&secant.s, &step) / secant.curvature;
            accumulate(&mut step, -*weight, &secant.y);
        }
        rescale(&mut step, 1.0 / STIFFNESS);
        for (secant, weight) in self.secants.iter().zip(weights) {
            let correction = weight - dot(&secant.y, &step) / secant.curvature;
            accumulate(&mut step, correction, &secant.s);
        }
        step
    }
}
