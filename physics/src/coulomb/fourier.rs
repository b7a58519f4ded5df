//! The Fourier transform of a real mesh, in place, for the waves that are kept.
//!
//! A transformed plane starts with its amplitudes as `[third index][second index][real, imaginary]`. The third index
//! is not negative, and the second has the order of [`kept`].

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use mlipd_fused::cpu::electrostatics::Mesh;
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::num_complex::Complex64;
use rustfft::{Fft, FftPlanner};

use crate::lock;

/// So many plans are kept, of up to such a length. They take some 10 MB at most.
const KEPT_PLANS: usize = 64;
const KEPT_LENGTH: usize = 1024;

static PLANS: Mutex<BTreeMap<usize, Arc<Plans>>> = Mutex::new(BTreeMap::new());

/// The least size from a ladder of even ones with small prime factors that is not below a number.
pub(super) fn quick_size(least: f64) -> f64 {
    const OCTAVE: [f64; 8] = [16.0, 18.0, 20.0, 24.0, 27.0, 28.0, 30.0, 32.0];
    if least <= 20.0 {
        return 2.0 * (least / 2.0).ceil().max(1.0);
    }
    let unit = (least / 16.0).log2().floor().exp2();
    let fits = |&size: &f64| size >= least && size != 27.0;
    OCTAVE.into_iter().map(|size| size * unit).find(fits).unwrap_or(least)
}

/// The signed index of the wave at a place of a transform.
pub(super) fn index(place: usize, size: usize) -> f64 {
    place as f64 - if 2 * place > size { size as f64 } else { 0.0 }
}

/// The places of the indices up to ±`limit`.
pub(super) fn kept(limit: usize, size: usize) -> impl Iterator<Item = usize> {
    (0..limit + 1).chain(size - limit..size)
}

/// For one length.
struct Plans {
    forward: Arc<dyn Fft<f64>>,
    inverse: Arc<dyn Fft<f64>>,
    real_forward: Arc<dyn RealToComplex<f64>>,
    real_inverse: Arc<dyn ComplexToReal<f64>>,
}

impl Plans {
    fn of(length: usize) -> Arc<Self> {
        if let Some(plans) = lock(&PLANS).get(&length) {
            return plans.clone();
        }
        // A planner builds on the plans that it has made before, so a shared one would make bits depend on history.
        let (mut complex, mut real) = (FftPlanner::new(), RealFftPlanner::new());
        let plans = Arc::new(Self {
            forward: complex.plan_fft_forward(length),
            inverse: complex.plan_fft_inverse(length),
            real_forward: real.plan_fft_forward(length),
            real_inverse: real.plan_fft_inverse(length),
        });
        if length <= KEPT_LENGTH {
            let mut all = lock(&PLANS);
            if all.len() == KEPT_PLANS {
                all.clear();
            }
            all.insert(length, plans.clone());
        }
        plans
    }

    fn scratch(&self) -> usize {
        let complex = self.forward.get_inplace_scratch_len().max(self.inverse.get_inplace_scratch_len());
        complex.max(self.real_forward.get_scratch_len()).max(self.real_inverse.get_scratch_len())
    }
}

/// A thread's working memory.
#[derive(Default)]
pub(super) struct Scratch {
    row: Vec<Complex64>,
    lines: Vec<Complex64>,
    library: Vec<Complex64>,
}

pub(super) struct Fourier {
    mesh: Mesh,
    limits: [usize; 3],
    plans: [Arc<Plans>; 3],
}

impl Fourier {
    /// The indices that are kept go up to ±`limits`, which are below half the sizes.
    pub fn new(mesh: Mesh, limits: [usize; 3]) -> Self {
        Self { mesh, limits, plans: mesh.sizes.map(Plans::of) }
    }

    /// How many a transformed plane has.
    pub fn amplitudes(&self) -> usize {
        (2 * self.limits[1] + 1) * (self.limits[2] + 1)
    }

    fn prepare(&self, scratch: &mut Scratch, lines: usize) {
        scratch.row.resize(self.mesh.sizes[2] / 2 + 1, Complex64::ZERO);
        scratch.lines.resize(lines, Complex64::ZERO);
        scratch.library.resize(self.plans.iter().map(|plans| plans.scratch()).fold(0, usize::max), Complex64::ZERO);
    }

    /// Transforms a plane, after adding what lies past the end of each row to its start.
    pub fn forward(&self, plane: &mut [f64], scratch: &mut Scratch) {
        let [_, rows, columns] = self.mesh.sizes;
        self.prepare(scratch, rows * (self.limits[2] + 1));
        let Scratch { row: spectrum, lines, library } = scratch;
        for (place, row) in plane.chunks_exact_mut(self.mesh.row()).enumerate() {
            let (row, beyond) = row.split_at_mut(columns);
            beyond.chunks(columns).for_each(|beyond| row.iter_mut().zip(beyond).for_each(|(sum, term)| *sum += term));
            self.plans[2]
                .real_forward
                .process_with_scratch(row, spectrum, library)
                .expect("the lengths are the plan's");
            lines.chunks_exact_mut(rows).zip(&*spectrum).for_each(|(line, &value)| line[place] = value);
        }
        self.plans[1].forward.process_with_scratch(lines, library);
        let (limit, stored) = (self.limits[1], plane.as_chunks_mut().0);
        for (line, stored) in lines.chunks_exact(rows).zip(stored.chunks_exact_mut(2 * limit + 1)) {
            let (positive, negative) = stored.split_at_mut(limit + 1);
            for (stored, line) in [(positive, line), (negative, &line[rows - limit..])] {
                stored.iter_mut().zip(line).for_each(|(stored, value)| *stored = [value.re, value.im]);
            }
        }
    }

    /// Transforms a plane back, and repeats the start of each row past its end.
    pub fn inverse(&self, plane: &mut [f64], scratch: &mut Scratch) {
        let [_, rows, columns] = self.mesh.sizes;
        self.prepare(scratch, rows * (self.limits[2] + 1));
        let Scratch { row: spectrum, lines, library } = scratch;
        let (limit, stored) = (self.limits[1], plane.as_chunks().0);
        for (line, stored) in lines.chunks_exact_mut(rows).zip(stored.chunks_exact(2 * limit + 1)) {
            line[limit + 1..rows - limit].fill(Complex64::ZERO);
            for (start, stored) in [(0, &stored[..=limit]), (rows - limit, &stored[limit + 1..])] {
                line[start..].iter_mut().zip(stored).for_each(|(value, &[re, im])| *value = Complex64::new(re, im));
            }
        }
        self.plans[1].inverse.process_with_scratch(lines, library);
        for (place, row) in plane.chunks_exact_mut(self.mesh.row()).enumerate() {
            let (row, beyond) = row.split_at_mut(columns);
            lines.chunks_exact(rows).zip(&mut *spectrum).for_each(|(line, value)| *value = line[place]);
            spectrum[self.limits[2] + 1..].fill(Complex64::ZERO);
            spectrum[0].im = 0.0;
            self.plans[2]
                .real_inverse
                .process_with_scratch(spectrum, row, library)
                .expect("the spectrum is a real row's");
            beyond.chunks_mut(columns).for_each(|beyond| beyond.copy_from_slice(&row[..beyond.len()]));
        }
    }

    /// Transforms the same few amplitudes of every plane along the first axis, has each line filtered, and goes back.
    pub fn across(
        &self,
        pieces: &mut [&mut [[f64; 2]]],
        scratch: &mut Scratch,
        mut filter: impl FnMut(usize, &mut [Complex64]),
    ) {
        let planes = self.mesh.sizes[0];
        self.prepare(scratch, planes * pieces[0].len());
        let Scratch { lines, library, .. } = scratch;
        for (place, piece) in pieces.iter().enumerate() {
            piece
                .iter()
                .enumerate()
                .for_each(|(line, &[re, im])| lines[line * planes + place] = Complex64::new(re, im));
        }
        self.plans[0].forward.process_with_scratch(lines, library);
        lines.chunks_exact_mut(planes).enumerate().for_each(|(line, amplitudes)| filter(line, amplitudes));
        self.plans[0].inverse.process_with_scratch(lines, library);
        for (place, piece) in pieces.iter_mut().enumerate() {
            for (line, stored) in piece.iter_mut().enumerate() {
                let value = lines[line * planes + place];
                *stored = [value.re, value.im];
            }
        }
    }
}
