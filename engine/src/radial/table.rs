//! The radial functions of one layer as splines, each piece built when an edge first falls in it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use mlipd_kernels::cpu::spline::SUPPORT;
use mlipd_kernels::cpu::{Buffer, Knot, Real};

use super::fit::fit;
use super::{Domain, Functions, Place};

#[derive(Debug)]
struct Spline<T> {
    intervals: usize,
    inverse_step: T,
    rows: Buffer<T>,
}

/// A piece's spline depends on the model alone, so it does not matter when, or how often, it is built.
#[derive(Debug)]
pub(crate) struct Table<T> {
    functions: Functions,
    domain: Arc<Domain>,
    tolerance: f64,
    /// A piece that no spline fits holds none, and its edges go through the network itself.
    pieces: Vec<OnceLock<Option<Spline<T>>>>,
    bytes: AtomicUsize,
}

impl<T: Real> Table<T> {
    pub fn new(functions: Functions, domain: Arc<Domain>, tolerance: f64) -> Self {
        let pieces = (0..domain.pieces()).map(|_| OnceLock::new()).collect();
        Self { functions, domain, tolerance, pieces, bytes: AtomicUsize::new(0) }
    }

    /// The length of a row.
    pub fn width(&self) -> usize {
        self.functions.width
    }

    /// The memory of the pieces built so far.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn clear(&mut self) {
        self.pieces.fill_with(OnceLock::new);
        self.bytes = AtomicUsize::new(0);
    }

    fn spline(&self, index: u32) -> Option<&Spline<T>> {
        let build = || {
            let piece = Some(self.domain.piece(index)).filter(|piece| piece.start > 0.0)?;
            let spline = fit(&self.functions, piece, self.tolerance);
            tracing::debug!(?piece, intervals = spline.as_ref().map(|spline| spline.intervals), "built a radial table");
            let spline = spline?;
            let mut rows = Buffer::zeros(spline.rows.len());
            rows.iter_mut().zip(&spline.rows).for_each(|(to, &from)| *to = T::from_f64(from));
            self.bytes.fetch_add(size_of_val(&*rows), Relaxed);
            let inverse_step = T::from_f64(spline.intervals as f64 / piece.length);
            Some(Spline { intervals: spline.intervals, inverse_step, rows })
        };
        self.pieces[index as usize].get_or_init(build).as_ref()
    }

    /// The knot of each place. Those that have no spline get rows of their own in `spare`.
    pub fn knots<'a>(&'a self, places: &'a [Place], spare: &'a mut Buffer<T>) -> impl Iterator<Item = Knot<'a, T>> {
        let size = SUPPORT * self.width();
        let untabulated: Vec<&Place> = places.iter().filter(|place| self.spline(place.piece).is_none()).collect();
        for (place, rows) in untabulated.iter().zip(spare.reuse(untabulated.len() * size).chunks_mut(size)) {
            self.tangent(place, rows);
        }
        let mut spare = spare.chunks(size);
        places.iter().map(move |place| match self.spline(place.piece) {
            Some(Spline { intervals, inverse_step, rows }) => {
                let point = place.fraction * *intervals as f64;
                let first = (point as usize).min(intervals - 1);
                let rows = &rows[first * self.width()..][..size];
                Knot { rows, fraction: T::from_f64(point - first as f64), inverse_step: *inverse_step }
            }
            None => Knot { rows: spare.next().unwrap_or_default(), fraction: T::zero(), inverse_step: T::one() },
        })
    }

    /// The rows of the straight line that touches the exact functions at `place`, with knots 1 Å apart.
    fn tangent(&self, place: &Place, rows: &mut [T]) {
        let piece = self.domain.piece(place.piece);
        let exact = self.functions.evaluate(piece.radii, &[piece.start + place.fraction * piece.length]);
        let (values, slopes) = exact.split_at(self.width());
        for (offset, row) in (-2..).zip(rows.chunks_mut(self.width())) {
            for ((to, value), slope) in row.iter_mut().zip(values).zip(slopes) {
                *to = T::from_f64(value + f64::from(offset) * slope);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use mlipd_kernels::cpu::{InstructionSet, spline};

    use super::*;
    use crate::radial::Columns;

    /// The worst errors of values and slopes at random distances, relative to the largest value, and the bytes.
    fn errors(checkpoint: &[u8], tolerance: f64) -> (f64, f64, usize) {
        let program = Arc::new(mlipd_models::import(checkpoint).unwrap());
        let width = program.graph.networks[0].last().unwrap().weights.columns;
        let columns = vec![Columns { network: 0, outputs: 0..width, first: 0 }];
        let domain = Arc::new(Domain::new(&program, 1e-12));
        let table =
            Table::new(Functions::new(&program, InstructionSet::best(), columns, width), domain.clone(), tolerance);
        let (mut random, mut spare, mut worst) = (fastrand::Rng::with_seed(1), Buffer::<f64>::default(), [0f64; 3]);
        for _ in 0..300 {
            let distance = random.f64() * program.cutoff;
            let place = [domain.place([random.usize(..4), random.usize(..4)], distance)];
            let exact = table.functions.evaluate(domain.piece(place[0].piece).radii, &[distance]);
            let knot = table.knots(&place, &mut spare).next().unwrap();
            for column in 0..width {
                let terms =
                    (0..SUPPORT).map(|row| (spline::weight(row, knot.fraction), knot.rows[row * width + column]));
                let (value, slope) = terms.fold((0.0, 0.0), |sum, (w, c)| (sum.0 + w.0 * c, sum.1 + w.1 * c));
                let found = [value - exact[column], slope * knot.inverse_step - exact[width + column], value];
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
