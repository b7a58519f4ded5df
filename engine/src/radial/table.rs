//! The radial functions of one layer as splines, each piece built when an edge first falls in it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use mlipd_fused::cpu::spline::{self, Knot, TERMS};
use mlipd_fused::cpu::{Buffer, Real};

use super::fit::fit;
use super::{Domain, Functions, Place};

/// One model's tables are dropped when they pass this many bytes, and built again as they are needed.
const MAX_BYTES: usize = 1 << 30;

#[derive(Debug)]
pub(crate) struct Spline<T> {
    pub intervals: usize,
    rate: T,
    pub coefficients: Buffer<T>,
}

/// A piece's spline depends on the model alone, so it does not matter when, or how often, it is built.
#[derive(Debug)]
pub(crate) struct Table<T> {
    functions: Functions,
    domain: Arc<Domain>,
    tolerance: f64,
    /// Of the vectors that the coefficients are laid out for.
    lanes: usize,
    /// A piece that no spline fits holds none, and its edges go through the network itself.
    pieces: Vec<OnceLock<Option<Box<Spline<T>>>>>,
    by_kinds: bool,
    bytes: AtomicUsize,
}

impl<T: Real> Table<T> {
    /// What an executor asks for, relative to the functions' size.
    pub const TOLERANCE: f64 = if size_of::<T>() == size_of::<f32>() { 3e-8 } else { 1e-10 };

    pub fn new(functions: Functions, domain: Arc<Domain>, tolerance: f64, lanes: usize) -> Self {
        let by_kinds = functions.mixes();
        let pieces = (0..domain.pieces()[usize::from(by_kinds)]).map(|_| OnceLock::new()).collect();
        Self { functions, domain, tolerance, lanes, pieces, by_kinds, bytes: AtomicUsize::new(0) }
    }

    /// About how many pairs of elements a model may keep tables for, when its layers have so many columns in all.
    pub fn most_pairs(columns: usize) -> usize {
        let intervals = if size_of::<T>() == size_of::<f32>() { 32 } else { 80 };
        MAX_BYTES / (intervals * TERMS * size_of::<T>() * columns.max(1))
    }

    /// The number of columns.
    pub fn width(&self) -> usize {
        self.functions.width
    }

    /// The memory of the pieces built so far.
    fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Whether one model's tables are due to be dropped.
    pub fn too_large<'a>(tables: impl Iterator<Item = &'a Self>) -> bool {
        tables.map(Self::bytes).sum::<usize>() > MAX_BYTES
    }

    fn index(&self, place: &Place) -> u32 {
        if self.by_kinds && place.is_tabulated() { place.by_kinds } else { place.by_class }
    }

    pub fn spline(&self, place: &Place) -> Option<&Spline<T>> {
        let build = || {
            let piece = Some(self.domain.piece(place)).filter(|piece| piece.start > 0.0)?;
            let fitted = fit(&self.functions, piece, self.tolerance);
            let intervals = fitted.as_ref().map(|fitted| fitted.len() / self.width());
            tracing::debug!(?piece, intervals, "built a radial table");
            let (fitted, intervals) = fitted.zip(intervals)?;
            let mut coefficients = Buffer::zeros(fitted.len() * TERMS);
            self.pack(fitted, &mut coefficients);
            self.bytes.fetch_add(size_of_val(&*coefficients), Relaxed);
            Some(Box::new(Spline { intervals, rate: T::from_f64(2.0 * intervals as f64 / piece.length), coefficients }))
        };
        place.is_tabulated().then(|| self.pieces[self.index(place) as usize].get_or_init(build))?.as_deref()
    }

    /// The knot of each place. Those that have no spline get an interval of their own in `spare`.
    pub fn knots<'a>(&'a self, places: &[Place], spare: &'a mut Buffer<T>) -> Vec<Knot<'a, T>> {
        let (size, mut knots, mut untabulated) = (TERMS * self.width(), Vec::with_capacity(places.len()), Vec::new());
        for run in places.chunk_by(|a, b| self.index(a) == self.index(b)) {
            let Some(&Spline { intervals, rate, ref coefficients }) = self.spline(&run[0]) else {
                untabulated.extend(knots.len()..knots.len() + run.len());
                knots.resize(
                    knots.len() + run.len(),
                    Knot { interval: &[], t: T::zero(), rate: T::one(), rank: u32::MAX },
                );
                continue;
            };
            let piece = self.index(&run[0]);
            knots.extend(run.iter().map(|place| {
                let point = place.fraction * f64::from(intervals as i32);
                let index = (point as i32).min(intervals as i32 - 1);
                let t = T::from_f64(2.0 * (point - f64::from(index)) - 1.0);
                Knot {
                    interval: &coefficients[index as usize * size..][..size],
                    t,
                    rate,
                    rank: piece << 8 | index as u32,
                }
            }));
        }
        for (edge, interval) in untabulated.iter().zip(spare.reuse(untabulated.len() * size).chunks_mut(size)) {
            self.tangent(&places[*edge], interval);
            knots[*edge].interval = interval;
        }
        knots
    }

    /// Fills an interval with the straight line that touches the exact functions at t = 0, where dt/dr = 1.
    pub fn tangent(&self, place: &Place, interval: &mut [T]) {
        let piece = self.domain.piece(place);
        let exact = self.functions.evaluate(piece, &[piece.start + place.fraction * piece.length]);
        let (values, slopes) = exact.split_at(self.width());
        self.pack(values.iter().zip(slopes).map(|(&value, &slope)| [value, slope, 0.0, 0.0, 0.0, 0.0]), interval);
    }

    /// Lays out the polynomials of one interval after another for the kernels.
    fn pack(&self, polynomials: impl IntoIterator<Item = [f64; TERMS]>, into: &mut [T]) {
        for (column, polynomial) in polynomials.into_iter().enumerate() {
            for (power, coefficient) in polynomial.into_iter().enumerate() {
                into[spline::index(self.lanes, column, power)] = T::from_f64(coefficient);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use mlipd_fused::cpu::{InstructionSet, padded};

    use mlipd_models::program::Kind;

    use super::*;
    use crate::radial::Columns;

    /// The worst errors of values and slopes at random distances, relative to the largest value, and the bytes.
    fn errors(checkpoint: &[u8], tolerance: f64) -> (f64, f64, usize) {
        let program = Arc::new(mlipd_models::import(checkpoint).unwrap());
        let width = program.graph.networks[0].outputs();
        let (columns, width) = (
            vec![Columns { network: 0, outputs: 0..width, in_row: 0..width, scale: 1.0, mixing: None }],
            padded::<f64>(width),
        );
        let domain = Arc::new(Domain::new(&program, 1e-12));
        let table =
            Table::new(Functions::new(&program, InstructionSet::best(), columns, width), domain.clone(), tolerance, 4);
        let (mut random, mut spare, mut worst) = (fastrand::Rng::with_seed(1), Buffer::<f64>::default(), [0f64; 3]);
        for _ in 0..300 {
            let distance = random.f64() * program.cutoff;
            let place = [domain.place(Kind { head: 0, element: random.usize(..4) }, random.usize(..4), distance)];
            let exact = table.functions.evaluate(domain.piece(&place[0]), &[distance]);
            let knot = table.knots(&place, &mut spare)[0];
            for column in 0..width {
                let [value, slope] = knot.evaluate(4, column);
                let found = [value - exact[column], slope * knot.rate - exact[width + column], value];
                worst = [0, 1, 2].map(|n| worst[n].max(found[n].abs()));
            }
        }
        (worst[0] / worst[2], worst[1] / worst[2], table.bytes())
    }

    const AGNESI: &[u8] = include_bytes!("../../../tests/fixtures/mace/heads.model");
    const XPLOR: &[u8] = include_bytes!("../../../tests/fixtures/sevennet/modes.pth");

    #[test]
    fn a_table_is_within_its_tolerance_everywhere() {
        for (checkpoint, tolerance) in [(AGNESI, 1e-7), (AGNESI, 1e-10), (XPLOR, 1e-7), (XPLOR, 1e-10)] {
            let (value, slope, bytes) = errors(checkpoint, tolerance);
            assert!(bytes > 0 && value < 2.0 * tolerance && slope < 60.0 * tolerance, "{value} {slope}");
        }
    }

    #[test]
    fn the_network_stands_in_where_no_spline_fits() {
        let (value, slope, bytes) = errors(XPLOR, 1e-20);
        assert!(bytes == 0 && value < 1e-13 && slope < 1e-13, "{value} {slope} {bytes}");
    }
}
