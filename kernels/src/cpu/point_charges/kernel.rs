//! The lanes are the charges. Every site goes over a block of them while that is in the cache.

use pulp::Simd;

use super::{Fields, Gradients, Pairs, Site, reference};
use crate::cpu::exponential::decay;
use crate::cpu::simd::{Kernel, Vector};

/// The charges of a block: whole vectors on every instruction set.
const BLOCK: usize = 256;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Column([f64; BLOCK]);

const ZEROS: Column = Column([0.0; BLOCK]);

/// Some charges, padded with zeros at the place of the first.
struct Block {
    coordinates: [Column; 3],
    charges: Column,
    /// With the padding, up to whole vectors.
    count: usize,
    /// 1 / d and e⁻ʷ for one site. Their long chains of operations overlap better in a loop of their own.
    inverses: Column,
    decays: Column,
}

/// A site and a vector of charges.
struct Pair<S: Simd> {
    charge: Vector<S, f64>,
    vector: [Vector<S, f64>; 3],
    inverse: Vector<S, f64>,
    w: Vector<S, f64>,
    decay: Vector<S, f64>,
}

#[inline(always)]
fn splat<S: Simd>(simd: S, [x, y, z]: [f64; 3]) -> [Vector<S, f64>; 3] {
    [Vector::splat(simd, x), Vector::splat(simd, y), Vector::splat(simd, z)]
}

#[inline(always)]
fn dot<S: Simd>(a: [Vector<S, f64>; 3], b: [Vector<S, f64>; 3]) -> Vector<S, f64> {
    a[0].mul_add(b[0], a[1].mul_add(b[1], a[2] * b[2]))
}

impl Block {
    #[inline(always)]
    fn new(positions: &[[f64; 3]], charges: &[f64], lanes: usize) -> Self {
        let count = charges.len().next_multiple_of(lanes);
        let mut block = Self { coordinates: [ZEROS; 3], charges: ZEROS, count, inverses: ZEROS, decays: ZEROS };
        block.charges.0[..charges.len()].copy_from_slice(charges);
        for at in 0..count {
            let position = positions.get(at).unwrap_or(&positions[0]);
            (0..3).for_each(|axis| block.coordinates[axis].0[at] = position[axis]);
        }
        block
    }

    /// Fills in the inverses, and the decays if there are shells.
    #[inline(always)]
    fn measure<const SHELLS: bool>(&mut self, site: &Site) {
        let ([xs, ys, zs], [x, y, z]) = (&self.coordinates, site.position);
        let (count, rate) = (self.count.min(BLOCK), -0.5 / site.width);
        for at in 0..count {
            let (x, y, z) = (x - xs.0[at], y - ys.0[at], z - zs.0[at]);
            let distance = x.mul_add(x, y.mul_add(y, z * z)).sqrt();
            (self.inverses.0[at], self.decays.0[at]) = (distance.recip(), distance * rate);
        }
        for value in &mut self.decays.0[..if SHELLS { count } else { 0 }] {
            *value = decay(*value);
        }
    }

    /// For the site that was measured last.
    #[inline(always)]
    fn pair<S: Simd>(&self, simd: S, site: &Site, at: usize) -> Pair<S> {
        let mut vector = splat(simd, site.position);
        for (component, column) in vector.iter_mut().zip(&self.coordinates) {
            *component = *component - Vector::read(simd, &column.0[at..]);
        }
        let (inverse, decay) = (Vector::read(simd, &self.inverses.0[at..]), Vector::read(simd, &self.decays.0[at..]));
        let w = dot(vector, vector) * inverse * inverse.constant(0.5 / site.width);
        Pair { charge: Vector::read(simd, &self.charges.0[at..]), vector, inverse, w, decay }
    }
}

impl<S: Simd> Pair<S> {
    /// The factors in the shell's potential and in the damped field.
    #[inline(always)]
    fn factors(&self) -> [Vector<S, f64>; 2] {
        let (w, one) = (self.w, self.w.constant(1.0));
        let series = w.mul_add(w.mul_add(w.constant(0.5), one), one);
        [(one + w).neg_mul_add(self.decay * self.decay, one), series.neg_mul_add(self.decay, one)]
    }
}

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
        let lanes = Vector::<S, f64>::LANES;
        for (positions, charges) in self.pairs.positions.chunks(BLOCK).zip(self.pairs.charges.chunks(BLOCK)) {
            let mut block = Block::new(positions, charges, lanes);
            for (site, totals) in self.pairs.sites.iter().zip(&mut *self.sums) {
                block.measure::<SHELLS>(site);
                let mut sums = [Vector::zero(simd); 9];
                for at in (0..block.count.min(BLOCK) / lanes).map(|index| index * lanes) {
                    let pair = block.pair(simd, site, at);
                    let (potential, square) = (pair.charge * pair.inverse, pair.inverse * pair.inverse);
                    (sums[0], sums[8]) = (sums[0] + potential, sums[8] + square);
                    if SHELLS {
                        let ([shell, damping], bare) = (pair.factors(), potential * square);
                        sums[1] = potential.mul_add(shell, sums[1]);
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
        let lanes = Vector::<S, f64>::LANES;
        let blocks = self.pairs.positions.chunks(BLOCK).zip(self.pairs.charges.chunks(BLOCK));
        for ((positions, charges), forces) in blocks.zip(self.forces.chunks_mut(BLOCK)) {
            let (mut block, mut columns) = (Block::new(positions, charges, lanes), [ZEROS; 3]);
            for (site, totals) in self.pairs.sites.iter().zip(&mut *self.sums) {
                block.measure::<SHELLS>(site);
                let mut sums = [Vector::zero(simd); 8];
                for at in (0..block.count.min(BLOCK) / lanes).map(|index| index * lanes) {
                    let gradients = Self::gradients(simd, site, block.pair(simd, site, at));
                    for (sum, gradient) in sums.iter_mut().zip(gradients) {
                        *sum = *sum + gradient;
                    }
                    for (axis, column) in columns.iter_mut().enumerate() {
                        let force = &mut column.0[at..];
                        (Vector::read(simd, force) + (gradients[axis] + gradients[4 + axis])).write(force);
                    }
                }
                for (total, sum) in totals.iter_mut().zip(sums) {
                    *total += sum.sum();
                }
            }
            for (at, force) in forces.iter_mut().enumerate() {
                (0..3).for_each(|axis| force[axis] += columns[axis].0[at]);
            }
        }
    }
}

impl<const SHELLS: bool> Backward<'_, SHELLS> {
    /// In the order of [`Gradients`].
    #[inline(always)]
    fn gradients<S: Simd>(simd: S, site: &Site, pair: Pair<S>) -> [Vector<S, f64>; 8] {
        let (Pair { charge, vector, inverse, w, decay }, [shell, damping]) = (&pair, pair.factors());
        let (w, decay, vector, square) = (*w, *decay, *vector, *inverse * *inverse);
        let (potential, mut gradients) = (*charge * *inverse, [Vector::zero(simd); 8]);
        let field = potential * square;
        if !SHELLS {
            for axis in 0..3 {
                gradients[axis] = field * w.constant(-site.core - site.valence) * vector[axis];
            }
            return gradients;
        }
        // These two are w times the derivative by w, of the charge that acts and of the moment's product with d.
        let (valence, by_damped) = (w.constant(site.valence), splat(simd, site.by_damped));
        let spreading = (w + w).mul_add(w, w) * (decay * decay) * valence;
        let fading = (w * w) * (w * w.constant(0.5)) * decay * dot(by_damped, vector);
        let mut moment = splat(simd, site.by_bare);
        for axis in 0..3 {
            moment[axis] = damping.mul_add(by_damped[axis], moment[axis]);
        }
        let along_static = field * (spreading - shell.mul_add(valence, w.constant(site.core)));
        let along_induced = square * dot(moment, vector).neg_mul_add(w.constant(3.0), fading);
        for axis in 0..3 {
            gradients[axis] = along_static * vector[axis];
            gradients[4 + axis] = field * along_induced.mul_add(vector[axis], moment[axis]);
        }
        let by_width = w.constant(-1.0 / site.width);
        (gradients[3], gradients[7]) = (potential * spreading * by_width, field * fading * by_width);
        gradients
    }
}
