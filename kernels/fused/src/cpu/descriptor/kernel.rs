//! Between neighbours and the terms of an [`Expansion`](super::Expansion), in both directions.

use pulp::Simd;

use super::environment::Near;
use super::expansion::{TERMS, Terms};
use super::{ANGULAR_FACTOR, Descriptor, Environment, Layout, RADIAL_FACTOR, reference};
use crate::cpu::Real;
use crate::cpu::simd::Kernel;

impl<T: Real> Terms<T> {
    #[inline(always)]
    fn set_radial(&mut self, neighbours: &[Near]) {
        for (at, near) in neighbours.iter().enumerate() {
            self.weights[at] = T::from_f64(RADIAL_FACTOR * near.fade);
            self.distances[at] = T::from_f64(near.distance);
        }
    }

    #[inline(always)]
    fn set_angular(&mut self, at: usize, first: &Near, second: &Near) {
        self.weights[at] = T::from_f64(ANGULAR_FACTOR * first.fade * second.fade);
        self.distances[at] = T::from_f64(0.5 * (first.distance + second.distance));
        self.cosines[at] = T::from_f64(first.cosine(second));
    }
}

pub(super) struct Forward<'a, T> {
    pub descriptor: &'a Descriptor,
    pub environment: &'a Environment,
    pub layout: &'a Layout,
    pub row: &'a mut [T],
}

impl<T: Real> Kernel for Forward<'_, T> {
    fn plain(self) {
        reference::components(self.descriptor, self.environment, self.layout, |column, value, _| {
            self.row[column] += T::from_f64(value);
        });
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let (Descriptor { radial, angular, .. }, mut terms) = (self.descriptor, Terms::zeros());
        for (block, neighbours) in self.environment.radial_blocks() {
            for neighbours in neighbours.chunks(TERMS) {
                terms.set_radial(neighbours);
                radial.forward(simd, &mut terms, neighbours.len(), &mut self.row[self.layout.columns(block, radial)]);
            }
        }
        for (block, pairs) in self.environment.angular_blocks() {
            let (block, mut count) = (&mut self.row[self.layout.columns(block, angular)], 0);
            for (first, partners) in pairs.iter() {
                for second in partners {
                    if count == TERMS {
                        angular.forward(simd, &mut terms, std::mem::take(&mut count), block);
                    }
                    terms.set_angular(count, first, second);
                    count += 1;
                }
            }
            angular.forward(simd, &mut terms, count, block);
        }
    }
}

pub(super) struct Backward<'a, T> {
    pub descriptor: &'a Descriptor,
    pub environment: &'a Environment,
    pub layout: &'a Layout,
    pub row: &'a [T],
    pub gradients: &'a mut [[f64; 3]],
}

impl<T: Real> Kernel for Backward<'_, T> {
    fn plain(self) {
        reference::components(self.descriptor, self.environment, self.layout, |column, _, slopes| {
            for &(index, slope) in slopes {
                (0..3).for_each(|axis| self.gradients[index][axis] += self.row[column].as_f64() * slope[axis]);
            }
        });
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let Descriptor { radial, angular, .. } = self.descriptor;
        let (mut terms, mut by) = (Terms::zeros(), Terms::zeros());
        for (block, neighbours) in self.environment.radial_blocks() {
            for neighbours in neighbours.chunks(TERMS) {
                terms.set_radial(neighbours);
                radial.backward(simd, &terms, neighbours.len(), &self.row[self.layout.columns(block, radial)], &mut by);
                for (at, near) in neighbours.iter().enumerate() {
                    let along = by.distances[at].as_f64() + by.weights[at].as_f64() * RADIAL_FACTOR * near.fade_slope;
                    for axis in 0..3 {
                        self.gradients[near.index][axis] += along * near.direction[axis];
                    }
                }
            }
        }
        let mut held = Vec::with_capacity(TERMS);
        for (block, pairs) in self.environment.angular_blocks() {
            let block = &self.row[self.layout.columns(block, angular)];
            for (first, partners) in pairs.iter() {
                for second in partners {
                    if held.len() == TERMS {
                        angular.backward(simd, &terms, TERMS, block, &mut by);
                        spread(&mut held, &by, self.gradients);
                    }
                    terms.set_angular(held.len(), first, second);
                    held.push([first, second]);
                }
            }
            angular.backward(simd, &terms, held.len(), block, &mut by);
            spread(&mut held, &by, self.gradients);
        }
    }
}

/// Empties `pairs`, adding the gradients by their terms' variables to those by their two vectors.
#[inline(always)]
fn spread<T: Real>(pairs: &mut Vec<[&Near; 2]>, by: &Terms<T>, gradients: &mut [[f64; 3]]) {
    for (at, &[first, second]) in pairs.iter().enumerate() {
        let (by_fades, by_distance) = (ANGULAR_FACTOR * by.weights[at].as_f64(), 0.5 * by.distances[at].as_f64());
        let cosine = first.cosine(second);
        for (near, other) in [(first, second), (second, first)] {
            let across = by.cosines[at].as_f64() * near.inverse;
            let along = by_distance + by_fades * near.fade_slope * other.fade - across * cosine;
            for axis in 0..3 {
                gradients[near.index][axis] += along * near.direction[axis] + across * other.direction[axis];
            }
        }
    }
    pairs.clear();
}
