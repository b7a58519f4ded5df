//! One block as a sum of terms, each a weight times a Gaussian of a distance times a lobe of an angle.
//!
//! The lanes are the terms, so any number of Gaussians and lobes fills them. A radial block has no lobes.

use pulp::Simd;

use super::{COSINE_FACTOR, Shell};
use crate::cpu::Real;
use crate::cpu::exponential::{decay, ln};
use crate::cpu::simd::Vector;

/// The terms that are computed together: whole vectors on every instruction set.
pub(super) const TERMS: usize = 64;

/// The lobes that are held at once. Those of ANI-2x and ANI-1x fit.
const LOBES: usize = 8;

/// A value for each term.
pub(super) type Column<T> = [T; TERMS];

/// The variables of some terms, or the gradient by them.
pub(super) struct Terms<T> {
    pub weights: Column<T>,
    pub distances: Column<T>,
    pub cosines: Column<T>,
}

impl<T: Real> Terms<T> {
    #[inline(always)]
    pub fn zeros() -> Self {
        Self { weights: [T::zero(); TERMS], distances: [T::zero(); TERMS], cosines: [T::zero(); TERMS] }
    }
}

/// A component's place in its block is the sum of its Gaussian's and its lobe's offsets.
#[derive(Debug)]
struct Gaussian {
    eta: f64,
    shift: f64,
    offset: usize,
}

impl Gaussian {
    /// Its value and its derivative.
    #[inline(always)]
    fn at<S: Simd, T: Real>(&self, distance: Vector<S, T>) -> [Vector<S, T>; 2] {
        let gap = distance - distance.constant(self.shift);
        let rate = gap * gap.constant(-self.eta);
        let value = (rate * gap).map(decay);
        [value, (rate + rate) * value]
    }
}

#[derive(Debug)]
struct Lobe {
    zeta: f64,
    /// Of θₛ.
    sin: f64,
    cos: f64,
    offset: usize,
}

impl Lobe {
    /// Its value and its derivative by cos φ.
    #[inline(always)]
    fn at<S: Simd, T: Real>(&self, cosine: Vector<S, T>) -> [Vector<S, T>; 2] {
        let (one, half) = (cosine.constant(1.0), cosine.constant(0.5));
        let cos = cosine * one.constant(COSINE_FACTOR);
        let sin = cos.neg_mul_add(cos, one).map(T::sqrt);
        let (along, across) = (one.constant(0.5 * self.cos), one.constant(0.5 * self.sin));
        // Opposite θₛ, rounding may take it below zero.
        let base = cos.mul_add(along, sin.mul_add(across, half)).map(
            #[inline(always)]
            |base| if base > T::min_positive_value() { base } else { T::min_positive_value() },
        );
        let lower = (base.map(ln) * one.constant(self.zeta - 1.0)).map(decay);
        let base_slope = (cos * sin.map(T::recip)).neg_mul_add(across, along);
        [lower * base, lower * base_slope * one.constant(self.zeta * COSINE_FACTOR)]
    }
}

/// The functions of one kind of block.
#[derive(Debug)]
pub(super) struct Expansion {
    gaussians: Vec<Gaussian>,
    lobes: Vec<Lobe>,
    /// Its components.
    pub size: usize,
}

/// Each pair of an item of `outer` and one of `inner`, with an offset that moves by `strides` for the two.
fn grid(outer: &[f64], inner: &[f64], strides: [usize; 2]) -> impl Iterator<Item = (f64, f64, usize)> {
    let indices = (0..outer.len()).flat_map(|a| (0..inner.len()).map(move |b| (a, b)));
    indices.map(move |(a, b)| (outer[a], inner[b], a * strides[0] + b * strides[1]))
}

impl Expansion {
    pub fn radial(shell: &Shell) -> Self {
        Self::new(shell, [shell.shifts.len(), 1], Vec::new())
    }

    pub fn angular(shell: &Shell, zetas: &[f64], angles: &[f64]) -> Self {
        let plane = shell.shifts.len() * angles.len();
        let lobe = |(zeta, angle, offset): (f64, f64, usize)| Lobe { zeta, sin: angle.sin(), cos: angle.cos(), offset };
        Self::new(shell, [zetas.len() * plane, angles.len()], grid(zetas, angles, [plane, 1]).map(lobe).collect())
    }

    fn new(shell: &Shell, strides: [usize; 2], lobes: Vec<Lobe>) -> Self {
        let gaussians = grid(&shell.etas, &shell.shifts, strides);
        let gaussians = gaussians.map(|(eta, shift, offset)| Gaussian { eta, shift, offset }).collect();
        Self { gaussians, lobes, size: shell.etas.len() * strides[0] }
    }

    /// Adds the first `count` terms to a block. The weights of the others become zero.
    #[inline(always)]
    pub fn forward<S: Simd, T: Real>(&self, simd: S, terms: &mut Terms<T>, count: usize, block: &mut [T]) {
        let (lanes, zero) = (Vector::<S, T>::LANES, Vector::<S, T>::zero(simd));
        terms.weights[count..].fill(T::zero());
        if self.lobes.is_empty() {
            for gaussian in &self.gaussians {
                let mut sum = zero;
                for at in (0..count).step_by(lanes) {
                    let [value, _] = gaussian.at(Vector::read(simd, &terms.distances[at..]));
                    sum = value.mul_add(Vector::read(simd, &terms.weights[at..]), sum);
                }
                block[gaussian.offset] += sum.sum();
            }
        }
        for lobes in self.lobes.chunks(LOBES) {
            let (mut weighted, mut values) = ([[T::zero(); TERMS]; LOBES], [T::zero(); TERMS]);
            for at in (0..count).step_by(lanes) {
                for (lobe, weighted) in lobes.iter().zip(&mut weighted) {
                    let [value, _] = lobe.at(Vector::read(simd, &terms.cosines[at..]));
                    (value * Vector::read(simd, &terms.weights[at..])).write(&mut weighted[at..]);
                }
            }
            for gaussian in &self.gaussians {
                for at in (0..count).step_by(lanes) {
                    gaussian.at(Vector::read(simd, &terms.distances[at..]))[0].write(&mut values[at..]);
                }
                for (lobe, weighted) in lobes.iter().zip(&weighted) {
                    let mut sum = zero;
                    for at in (0..count).step_by(lanes) {
                        sum = Vector::read(simd, &values[at..]).mul_add(Vector::read(simd, &weighted[at..]), sum);
                    }
                    block[gaussian.offset + lobe.offset] += sum.sum();
                }
            }
        }
    }

    /// From the gradient by a block, overwrites those by the variables of the first `count` terms.
    #[inline(always)]
    pub fn backward<S: Simd, T: Real>(&self, simd: S, terms: &Terms<T>, count: usize, block: &[T], by: &mut Terms<T>) {
        let zero = Vector::<S, T>::zero(simd);
        let mut factors = [[zero; 2]; LOBES];
        for at in (0..count).step_by(Vector::<S, T>::LANES) {
            let distance = Vector::read(simd, &terms.distances[at..]);
            let [mut by_weight, mut by_distance, mut by_cosine] = [zero; 3];
            if self.lobes.is_empty() {
                for gaussian in &self.gaussians {
                    let ([value, slope], outer) = (gaussian.at(distance), Vector::splat(simd, block[gaussian.offset]));
                    by_weight = value.mul_add(outer, by_weight);
                    by_distance = slope.mul_add(outer, by_distance);
                }
            }
            for lobes in self.lobes.chunks(LOBES) {
                for (lobe, factor) in lobes.iter().zip(&mut factors) {
                    *factor = lobe.at(Vector::read(simd, &terms.cosines[at..]));
                }
                for gaussian in &self.gaussians {
                    let [mut outer, mut turning] = [zero; 2];
                    for (lobe, [value, slope]) in lobes.iter().zip(&factors) {
                        let gradient = Vector::splat(simd, block[gaussian.offset + lobe.offset]);
                        (outer, turning) = (value.mul_add(gradient, outer), slope.mul_add(gradient, turning));
                    }
                    let [value, slope] = gaussian.at(distance);
                    by_weight = value.mul_add(outer, by_weight);
                    by_distance = slope.mul_add(outer, by_distance);
                    by_cosine = value.mul_add(turning, by_cosine);
                }
            }
            let weight = Vector::read(simd, &terms.weights[at..]);
            by_weight.write(&mut by.weights[at..]);
            (by_distance * weight).write(&mut by.distances[at..]);
            (by_cosine * weight).write(&mut by.cosines[at..]);
        }
    }
}
