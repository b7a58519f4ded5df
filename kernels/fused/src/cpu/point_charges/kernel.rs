//! The lanes are the charges. Every site goes over a block of them while that is in the cache.

use pulp::Simd;

use super::block::{BLOCK, Block, Column, Pair, ZEROS, dot, splat};
use super::{Fields, Gradients, Pairs, Site, reference};
use crate::cpu::simd::{Kernel, Vector};

pub(super) struct Forward<'a, const SHELLS: bool> {
    pub pairs: Pairs<'a>,
    pub sums: &'a mut [Fields],
}

impl<const SHELLS: bool> Kernel for Forward<'_, SHELLS> {
    fn plain(self) {
        reference::fields(self.pairs, self.sums);
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let mut block = Block::EMPTY;
        for (positions, charges) in self.pairs.positions.chunks(BLOCK).zip(self.pairs.charges.chunks(BLOCK)) {
            block.fill::<S>(positions, charges);
            for (site, totals) in self.pairs.sites.iter().zip(&mut *self.sums) {
                block.measure::<S, SHELLS>(simd, site);
                let mut sums = [Vector::zero(simd); 9];
                for at in block.starts::<S>(1) {
                    let pair = block.pair(simd, site, at);
                    let (potential, square) = (pair.charge * pair.inverse, pair.inverse * pair.inverse);
                    (sums[0], sums[8]) = (sums[0] + potential, sums[8] + square);
                    if SHELLS {
                        let (damping, bare) = (pair.damping(), potential * square);
                        sums[1] = potential.mul_add(pair.shell(), sums[1]);
                        for axis in 0..3 {
                            sums[2 + axis] = bare.mul_add(pair.vector[axis], sums[2 + axis]);
                            sums[5 + axis] = (bare * damping).mul_add(pair.vector[axis], sums[5 + axis]);
                        }
                    } else {
                        sums[1] = sums[0];
                    }
                }
                for (total, sum) in totals.iter_mut().zip(sums) {
                    *total += sum.sum();
                }
            }
        }
    }
}

pub(super) struct Backward<'a, const SHELLS: bool> {
    pub pairs: Pairs<'a>,
    pub sums: &'a mut [Gradients],
    pub forces: &'a mut [[f64; 3]],
}

impl<const SHELLS: bool> Kernel for Backward<'_, SHELLS> {
    fn plain(self) {
        reference::gradients(self.pairs, self.sums, self.forces);
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let mut block = Block::EMPTY;
        let blocks = self.pairs.positions.chunks(BLOCK).zip(self.pairs.charges.chunks(BLOCK));
        for ((positions, charges), forces) in blocks.zip(self.forces.chunks_mut(BLOCK)) {
            let mut columns = [ZEROS; 3];
            block.fill::<S>(positions, charges);
            for (site, totals) in self.pairs.sites.iter().zip(&mut *self.sums) {
                block.measure::<S, SHELLS>(simd, site);
                // One loop for both parts would run out of registers.
                let (first, second) = totals.split_at_mut(4);
                accumulate::<S, SHELLS, false>(simd, (&block, site), first, &mut columns);
                if SHELLS && [site.by_bare, site.by_damped] != [[0.0; 3]; 2] {
                    accumulate::<S, SHELLS, true>(simd, (&block, site), second, &mut columns);
                }
            }
            for (at, force) in forces.iter_mut().enumerate() {
                (0..3).for_each(|axis| force[axis] += columns[axis].0[at]);
            }
        }
    }
}

/// Of one part of a pair's energy: the gradient by **d**, and then w times the derivative by w.
type Slopes<S> = [Vector<S, f64>; 4];

/// Adds one part's slopes to a site's gradients and to the forces on the charges.
#[inline(always)]
fn accumulate<S: Simd, const SHELLS: bool, const FIELDS: bool>(
    simd: S,
    (block, site): (&Block, &Site),
    totals: &mut [f64],
    forces: &mut [Column; 3],
) {
    let mut sums = [Vector::zero(simd); 4];
    for at in block.starts::<S>(1) {
        let pair = block.pair(simd, site, at);
        let slopes = if FIELDS { in_fields(simd, site, pair) } else { in_potentials::<S, SHELLS>(simd, site, pair) };
        for (sum, slope) in sums.iter_mut().zip(slopes) {
            *sum = *sum + slope;
        }
        for (Column(forces), slope) in forces.iter_mut().zip(slopes) {
            (Vector::read(simd, &forces[at..]) + slope).write(&mut forces[at..]);
        }
    }
    for axis in 0..3 {
        totals[axis] += sums[axis].sum();
    }
    totals[3] -= sums[3].sum() / site.width;
}

#[inline(always)]
fn in_potentials<S: Simd, const SHELLS: bool>(simd: S, site: &Site, pair: Pair<S>) -> Slopes<S> {
    let Pair { charge, vector: [x, y, z], inverse, w, decay } = pair;
    let (potential, whole) = (charge * inverse, Vector::splat(simd, -site.core - site.valence));
    let (mut along, mut by_w) = (whole, Vector::zero(simd));
    if SHELLS {
        let (beyond, spreading) = (decay * decay * w.constant(site.valence), (w + w).mul_add(w, w));
        along = (spreading + (w + w.constant(1.0))).mul_add(beyond, whole);
        by_w = potential * (spreading * beyond);
    }
    let along = potential * (inverse * inverse) * along;
    [along * x, along * y, along * z, by_w]
}

#[inline(always)]
fn in_fields<S: Simd>(simd: S, site: &Site, pair: Pair<S>) -> Slopes<S> {
    let Pair { charge, vector, inverse, w, decay } = pair;
    let (by_bare, by_damped) = (splat(simd, site.by_bare), splat(simd, site.by_damped));
    let (square, damping, three) = (inverse * inverse, pair.damping(), w.constant(3.0));
    let (field, fading) = (charge * inverse * square, (w * w) * (w * w.constant(0.5) * decay));
    let (bare, damped) = (dot(by_bare, vector), dot(by_damped, vector));
    let along = (field * square) * damping.neg_mul_add(three, fading).mul_add(damped, bare * w.constant(-3.0));
    let mut slopes = [field * fading * damped; 4];
    for axis in 0..3 {
        slopes[axis] = along.mul_add(vector[axis], field * damping.mul_add(by_damped[axis], by_bare[axis]));
    }
    slopes
}
