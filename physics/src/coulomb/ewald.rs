//! The smooth part as a plain sum over the waves within a sphere (Ewald, Ann. Phys. 369, 253, 1921).

use mlipd_atoms::vector::{Vector, combine, dot, norm};
use mlipd_fused::cpu::InstructionSet;
use mlipd_fused::cpu::electrostatics::{Influence, LANES, Line, Row, Sample, Tile};
use rustfft::num_complex::Complex64;

use super::cell::round_up;
use super::split::{Charges, Solver};
use super::{accumulate, workers};
use crate::share::share;
use crate::terms::Context;

/// The atoms are summed in at most so many groups, however many threads there are.
const GROUPS: usize = 32;

/// The nanoseconds and the bytes for a sphere that reaches so many indices along each axis.
pub(super) fn cost(atoms: f64, reach: [f64; 3]) -> [f64; 2] {
    let [along, second, third] = reach.map(|reach| (2.0 * reach).max(1.0));
    let (rows, lanes) = (0.4 * second * third + 0.6, atoms + LANES as f64 / 2.0);
    let (waves, phases) = (0.7 * along * rows, along + second + third);
    let nanoseconds = waves * (10.0 + 0.8 * lanes) + rows * (60.0 + 4.0 * lanes) + lanes * (100.0 + 2.0 * phases);
    let copies = 1.0 + (atoms / Tile::ATOMS as f64).ceil().min(GROUPS as f64);
    [nanoseconds, 32.0 * (waves * copies + rows + phases * lanes.min(Tile::ATOMS as f64))]
}

pub(super) struct Ewald<'a> {
    charges: &'a Charges<'a>,
    isa: InstructionSet,
    /// They have one wave of each opposite pair.
    rows: Vec<Row>,
    limits: [usize; 3],
    /// The structure factor of each wave.
    amplitudes: Vec<Complex64>,
    tiles: Vec<Tile>,
}

/// The waves within a sphere. The cell is rounded first, so that a tiny strain seldom moves any in or out.
fn rows(steps: &[Vector; 3], radius: f64) -> Vec<Row> {
    let lengths = steps.map(|step| 1.0 / round_up(radius / norm(step), 64.0));
    let cosine = |a: usize, b: usize| (dot(steps[a], steps[b]) / (norm(steps[a]) * norm(steps[b])) * 128.0).round();
    let metric = |a: usize, b: usize| lengths[a] * lengths[b] * cosine(a, b) / 128.0;
    // |k|² / radius² = first (l + shifts · [m, n])² + second (m + shift × n)² + third n²
    let (first, shifts) = (metric(0, 0), [metric(0, 1) / metric(0, 0), metric(0, 2) / metric(0, 0)]);
    let second = metric(1, 1) - first * shifts[0] * shifts[0];
    let shift = (metric(1, 2) - first * shifts[0] * shifts[1]) / second;
    let third = metric(2, 2) - first * shifts[1] * shifts[1] - second * shift * shift;
    let around = |middle: f64, square: f64| {
        let reach = square.max(0.0).sqrt();
        ((middle - reach).ceil() as i32, (middle + reach).floor() as i32)
    };
    let mut rows = Vec::new();
    for n in 0..=around(0.0, 1.0 / third).1 {
        let (z, left) = (f64::from(n), 1.0 - third * f64::from(n).powi(2));
        let (low, high) = around(-shift * z, left / second);
        for m in if n == 0 { 0 } else { low }..=high {
            let y = f64::from(m);
            let (low, high) = around(-shifts[0] * y - shifts[1] * z, (left - second * (y + shift * z).powi(2)) / first);
            let low = if [m, n] == [0, 0] { 1 } else { low };
            rows.extend((low <= high).then(|| Row { start: [low, m, n], waves: (high - low) as usize + 1 }));
        }
    }
    rows
}

impl<'a> Ewald<'a> {
    pub fn new(charges: &'a Charges<'a>, radius: f64, context: &Context) -> Self {
        let (isa, atoms, rows) = (context.isa, charges.values.len(), rows(&charges.steps, radius));
        let waves = rows.iter().map(|row| row.waves).sum();
        let limits = [0, 1, 2].map(|axis| {
            let ends = |row: &Row| [0, if axis == 0 { row.waves as i32 - 1 } else { 0 }].map(|x| x + row.start[axis]);
            rows.iter().flat_map(ends).map(i32::unsigned_abs).max().unwrap_or(0) as usize
        });
        let mut tiles: Vec<Tile> =
            workers(context.threads.min(atoms.div_ceil(Tile::ATOMS)), atoms as f64 * waves as f64);
        let size = atoms.div_ceil(GROUPS).next_multiple_of(Tile::ATOMS);
        let mut sums = vec![vec![Complex64::ZERO; waves]; atoms.div_ceil(size)];
        let groups = charges.fractions.chunks(size).zip(charges.values.chunks(size)).zip(&mut sums);
        share(&mut tiles, groups, |tile, ((fractions, values), sum)| {
            for (fractions, values) in fractions.chunks(Tile::ATOMS).zip(values.chunks(Tile::ATOMS)) {
                tile.fill(fractions, limits);
                tile.add_amplitudes(isa, &rows, values, sum);
            }
        });
        let mut amplitudes = sums.swap_remove(0);
        for sum in sums {
            amplitudes.iter_mut().zip(sum).for_each(|(total, term)| *total += term);
        }
        Self { charges, isa, rows, limits, amplitudes, tiles }
    }
}

impl Solver for Ewald<'_> {
    fn solve(&mut self, influence: Influence, samples: &mut [Sample]) -> [f64; 6] {
        let Self { charges: Charges { fractions, steps, .. }, isa, ref rows, limits, .. } = *self;
        let (mut amplitudes, mut virial, mut done) = (self.amplitudes.clone(), [0.0; 6], 0);
        let indices: Vec<f64> = (0..=2 * limits[0]).map(|place| place as f64 - limits[0] as f64).collect();
        let ones = vec![1.0; indices.len()];
        for &Row { start: [first, m, n], waves } in rows {
            let indices = &indices[(first + limits[0] as i32) as usize..][..waves];
            let origin = combine([0, m, n].map(f64::from), steps);
            let line = Line { origin, step: steps[0], indices, weights: &ones[..waves], weight: 2.0 };
            accumulate(&mut virial, 1.0, influence.apply(isa, line, &mut amplitudes[done..done + waves]));
            done += waves;
        }
        let tasks = fractions.chunks(Tile::ATOMS).zip(samples.chunks_mut(Tile::ATOMS));
        share(&mut self.tiles, tasks, |tile, (fractions, samples)| {
            tile.fill(fractions, limits);
            tile.sample(isa, rows, &amplitudes, samples);
        });
        virial
    }
}
