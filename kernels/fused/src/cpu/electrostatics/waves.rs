//! Sums of exp(2πi m·s) over atoms at fractional coordinates s, and over integer vectors m. Atoms are the SIMD lanes.

use std::f64::consts::TAU;

use num_complex::Complex64;
use pulp::{Scalar, Simd};

use super::{LANES, Sample};
use crate::cpu::InstructionSet;
use crate::cpu::simd::{Kernel, Vector};

/// Waves whose first indices are consecutive.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Row {
    /// The first wave's indices.
    pub start: [i32; 3],
    pub waves: usize,
}

/// The phases of a few atoms along each axis.
#[derive(Debug, Default)]
pub struct Tile {
    atoms: usize,
    limits: [usize; 3],
    /// As `[index + limit][group of lanes]`.
    phases: [Vec<Group>; 3],
}

/// Real parts, and imaginary ones.
type Group = [[f64; LANES]; 2];

type Complex<S> = [Vector<S, f64>; 2];

#[inline(always)]
fn read<S: Simd>(simd: S, group: &Group, lane: usize) -> Complex<S> {
    [Vector::read(simd, &group[0][lane..]), Vector::read(simd, &group[1][lane..])]
}

#[inline(always)]
fn times<S: Simd>(a: Complex<S>, b: Complex<S>) -> Complex<S> {
    [a[1].neg_mul_add(b[1], a[0] * b[0]), a[1].mul_add(b[0], a[0] * b[1])]
}

impl Tile {
    /// The most that it holds.
    pub const ATOMS: usize = 64;

    /// Takes some atoms, for waves with indices up to ±`limits`.
    pub fn fill(&mut self, fractions: &[[f64; 3]], limits: [usize; 3]) {
        assert!(fractions.len() <= Self::ATOMS);
        (self.atoms, self.limits) = (fractions.len(), limits);
        let groups = self.groups();
        for (axis, (phases, limit)) in self.phases.iter_mut().zip(limits).enumerate() {
            phases.resize((2 * limit + 1) * groups, Group::default());
            for (group, fractions) in fractions.chunks(LANES).enumerate() {
                let (mut step, mut phase) = (Group::default(), [[1.0; LANES], [0.0; LANES]]);
                for (lane, fraction) in fractions.iter().enumerate() {
                    (step[1][lane], step[0][lane]) = (TAU * fraction[axis]).sin_cos();
                }
                for index in 0..=limit {
                    let [re, im] = phase;
                    phases[(limit - index) * groups + group] = [re, im.map(|x| -x)];
                    phases[(limit + index) * groups + group] = phase;
                    for lane in 0..LANES {
                        phase[0][lane] = re[lane] * step[0][lane] - im[lane] * step[1][lane];
                        phase[1][lane] = re[lane] * step[1][lane] + im[lane] * step[0][lane];
                    }
                }
            }
        }
    }

    /// Adds Σ q exp(2πi m·s) to the amplitude of each wave, row after row.
    pub fn add_amplitudes(&self, isa: InstructionSet, rows: &[Row], charges: &[f64], amplitudes: &mut [Complex64]) {
        assert_eq!(charges.len(), self.atoms);
        let mut padded = [0.0; Self::ATOMS];
        padded[..self.atoms].copy_from_slice(charges);
        isa.run(Analysis { tile: self, rows, charges: padded, amplitudes });
    }

    /// Gives each atom the real part of Σ amplitude × exp(−2πi m·s), and its derivatives.
    pub fn sample(&self, isa: InstructionSet, rows: &[Row], amplitudes: &[Complex64], samples: &mut [Sample]) {
        assert_eq!(samples.len(), self.atoms);
        isa.run(Synthesis { tile: self, rows, amplitudes, samples });
    }

    #[inline(always)]
    fn groups(&self) -> usize {
        self.atoms.div_ceil(LANES)
    }

    /// The phases along an axis, from the row's first index on.
    #[inline(always)]
    fn along(&self, axis: usize, row: &Row) -> &[Group] {
        &self.phases[axis][(self.limits[axis] as i32 + row.start[axis]) as usize * self.groups()..]
    }

    /// What a row's waves have in common.
    #[inline(always)]
    fn across<S: Simd>(&self, simd: S, row: &Row, group: usize, lane: usize) -> Complex<S> {
        times(read(simd, &self.along(1, row)[group], lane), read(simd, &self.along(2, row)[group], lane))
    }
}

struct Analysis<'a> {
    tile: &'a Tile,
    rows: &'a [Row],
    charges: [f64; Tile::ATOMS],
    amplitudes: &'a mut [Complex64],
}

impl Kernel for Analysis<'_> {
    fn plain(self) {
        self.simd(Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let Self { tile, rows, charges, mut amplitudes } = self;
        let (groups, lanes) = (tile.groups(), Vector::<S, f64>::LANES);
        let mut common = [Group::default(); Tile::ATOMS / LANES];
        for row in rows {
            for (group, common) in common[..groups].iter_mut().enumerate() {
                for lane in (0..LANES).step_by(lanes) {
                    let charge = Vector::read(simd, &charges[group * LANES + lane..]);
                    let [re, im] = tile.across(simd, row, group, lane);
                    (re * charge).write(&mut common[0][lane..]);
                    (im * charge).write(&mut common[1][lane..]);
                }
            }
            let own = amplitudes.split_off_mut(..row.waves).expect("each wave has an amplitude");
            for (wave, amplitude) in own.iter_mut().enumerate() {
                let [mut re, mut im] = [Vector::zero(simd); 2];
                for (common, phases) in common.iter().zip(&tile.along(0, row)[wave * groups..][..groups]) {
                    for register in 0..LANES / lanes {
                        let term = times(read(simd, common, register * lanes), read(simd, phases, register * lanes));
                        [re, im] = [re + term[0], im + term[1]];
                    }
                }
                *amplitude += Complex64::new(re.sum(), im.sum());
            }
        }
    }
}

struct Synthesis<'a> {
    tile: &'a Tile,
    rows: &'a [Row],
    amplitudes: &'a [Complex64],
    samples: &'a mut [Sample],
}

impl Kernel for Synthesis<'_> {
    fn plain(self) {
        self.simd(Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let Self { tile, rows, amplitudes, samples } = self;
        let (groups, lanes, zero) = (tile.groups(), Vector::<S, f64>::LANES, Vector::<S, f64>::zero(simd));
        for (register, samples) in samples.chunks_mut(lanes).enumerate() {
            let (group, lane) = (register * lanes / LANES, register * lanes % LANES);
            let (mut sums, mut rest) = ([zero; 4], amplitudes);
            for row in rows {
                let (own, phases) =
                    (rest.split_off(..row.waves).expect("each wave has an amplitude"), tile.along(0, row));
                // The sum of the partial sums weights each wave by its distance from the row's end.
                let (mut total, mut partials) = ([zero; 2], [zero; 2]);
                for (wave, amplitude) in own.iter().enumerate() {
                    let [re, im] = read(simd, &phases[wave * groups + group], lane);
                    let [a, b] = [zero.constant(amplitude.re), zero.constant(amplitude.im)];
                    total = [total[0] + a.mul_add(re, b * im), total[1] + b.neg_mul_add(re, a * im)];
                    partials = [partials[0] + total[0], partials[1] + total[1]];
                }
                let common = tile.across(simd, row, group, lane);
                let ([re, im], weighted) = (times(common, total), times(common, partials)[1]);
                let end = zero.constant(f64::from(row.start[0]) + row.waves as f64);
                sums[0] = sums[0] + re;
                sums[1] = im.neg_mul_add(end, sums[1] + weighted);
                sums[2] = im.neg_mul_add(zero.constant(row.start[1].into()), sums[2]);
                sums[3] = im.neg_mul_add(zero.constant(row.start[2].into()), sums[3]);
            }
            for (part, (sum, factor)) in sums.into_iter().zip([1.0, TAU, TAU, TAU]).enumerate() {
                let mut values = [0.0; LANES];
                sum.write(&mut values);
                samples.iter_mut().zip(values).for_each(|(sample, value)| sample[part] = factor * value);
            }
        }
    }
}
