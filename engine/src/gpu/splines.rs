//! The radial tables on a device. A piece goes up when an edge first falls in it, and stays while there is room.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mlipd_fused::cpu::spline::TERMS;
use mlipd_fused::cpu::{InstructionSet, Real, padded};
use mlipd_fused::gpu::{Buffer, DeviceFault, Interval, Session, bucket};
use mlipd_models::Program;
use rayon::prelude::*;

use super::builder::Layer;
use crate::radial::{Domain, Functions, Place, Table};

/// One model's tables on the host.
pub(super) struct Tables<T> {
    /// Unlike any other's in the process.
    serial: u64,
    pub domain: Arc<Domain>,
    pub layers: Vec<Table<T>>,
    views: Vec<(usize, bool)>,
}

impl<T: Real> Tables<T> {
    pub fn new(program: &Arc<Program>, layers: &[Layer]) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let domain = Arc::new(Domain::new(program, Table::<T>::TOLERANCE / 4.0));
        let table = |layer: &Layer| {
            let functions = Functions::new(program, InstructionSet::best(), layer.columns.clone(), layer.width);
            Table::new(functions, domain.clone(), Table::<T>::TOLERANCE, padded::<T>(1))
        };
        let views = Layer::views(layers.len(), domain.directed);
        Self { serial: SERIAL.fetch_add(1, Relaxed), layers: layers.iter().map(table).collect(), views, domain }
    }

    /// Where an edge reads the table of a view.
    fn seen(&self, reversed: bool, place: &Place) -> Place {
        if reversed { self.domain.reversed(place) } else { *place }
    }
}

/// The pieces that a batch reads.
pub(super) struct Pieces<'a, T> {
    tables: &'a Tables<T>,
    /// A place in each piece that has a spline in every layer.
    tabulated: Vec<Place>,
    /// For each [`Place::by_class`], its index among those and the inverse of its length.
    indices: Vec<Option<(u32, f64)>>,
    /// The edges that lie in no such piece. Each follows them as a piece of its own.
    exact: Vec<Place>,
}

impl<'a, T: Real> Pieces<'a, T> {
    /// Builds the splines that are missing on the host.
    pub fn new(tables: &'a Tables<T>, places: &[Place]) -> Self {
        let mut seen = vec![false; places.iter().map(|place| place.by_class as usize + 1).max().unwrap_or(0)];
        let firsts = places.iter().filter(|place| !std::mem::replace(&mut seen[place.by_class as usize], true));
        let fits = |place: &Place| {
            tables
                .views
                .iter()
                .all(|&(layer, reversed)| tables.layers[layer].spline(&tables.seen(reversed, place)).is_some())
        };
        let firsts: Vec<Place> = firsts.copied().collect();
        let tabulated: Vec<Place> = firsts.into_par_iter().with_min_len(8).filter(fits).collect();
        let mut indices = vec![None; seen.len()];
        for (place, index) in tabulated.iter().zip(0..) {
            indices[place.by_class as usize] = Some((index, tables.domain.piece(place).length.recip()));
        }
        Self { tables, tabulated, indices, exact: Vec::new() }
    }

    /// An edge's piece, its fraction of the way through that, and the fraction's derivative by the distance.
    pub fn locate(&mut self, place: &Place) -> (u32, f64, f64) {
        if let Some((index, rate)) = self.indices[place.by_class as usize] {
            return (index, place.fraction, rate);
        }
        self.exact.push(*place);
        ((self.tabulated.len() + self.exact.len() - 1) as u32, 0.5, 0.5)
    }

    fn splines(&self, (layer, reversed): (usize, bool)) -> impl Iterator<Item = (Key, &[T])> {
        self.tabulated.iter().filter_map(move |place| {
            let place = &self.tables.seen(reversed, place);
            Some((
                (self.tables.serial, layer, place.by_class),
                &self.tables.layers[layer].spline(place)?.coefficients[..],
            ))
        })
    }

    /// The bytes of the pieces that `resident` does not hold.
    fn missing_bytes(&self, resident: &HashMap<Key, usize>) -> usize {
        let Tables { layers, views, .. } = self.tables;
        let splines = views.iter().flat_map(|&view| self.splines(view));
        let missing: HashMap<_, _> = splines.filter(|(key, _)| !resident.contains_key(key)).collect();
        let tangents = views.iter().map(|&(layer, _)| self.exact.len() * TERMS * layers[layer].width());
        missing.values().map(|spline| spline.len()).chain(tangents).sum::<usize>() * size_of::<T>()
    }
}

/// Some [`Tables`], a layer and a [`Place::by_class`].
type Key = (u64, usize, u32);

/// The pieces that a device holds, of all its models.
#[derive(Default)]
pub(super) struct Resident {
    buffer: Option<Buffer>,
    /// The byte at which each begins.
    starts: HashMap<Key, usize>,
    used: usize,
}

impl Resident {
    /// Sends the pieces that are missing. Returns the table, and where each piece lies in it as `[view][piece]`.
    ///
    /// A full table starts again empty: twice as large up to `share` bytes, or as large as this batch needs.
    pub fn hold<T: Real>(
        &mut self,
        session: &Session,
        pieces: &Pieces<T>,
        share: usize,
    ) -> Result<(&Buffer, Vec<Vec<Interval>>), DeviceFault> {
        let wanted = self.used + pieces.missing_bytes(&self.starts);
        // Until the pieces are there, the table holds nothing that a failure could leave half written.
        let Self { buffer, mut starts, mut used } = std::mem::take(self);
        let buffer = match buffer.filter(|buffer| wanted <= buffer.bytes()) {
            Some(buffer) => buffer,
            None => {
                (starts, used) = Default::default();
                session.free_unused()?;
                session.allocate(bucket((2 * wanted).min(share).max(pieces.missing_bytes(&starts))))?
            }
        };
        let (first, mut fresh, mut directory) = (used, Vec::new(), Vec::new());
        let interval = |start: usize, numbers: usize, size| Interval {
            start: start / size_of::<T>(),
            count: numbers / size,
            size,
        };
        for &view in &pieces.tables.views {
            let table = &pieces.tables.layers[view.0];
            let entries = pieces.splines(view).map(|(key, spline)| {
                let start = *starts.entry(key).or_insert_with(|| {
                    fresh.extend_from_slice(spline);
                    used += size_of_val(spline);
                    used - size_of_val(spline)
                });
                interval(start, spline.len(), TERMS * table.width())
            });
            directory.push(entries.collect::<Vec<_>>());
        }
        // These lie beyond what is kept, where the next pieces will overwrite them.
        for (&(layer, reversed), entries) in pieces.tables.views.iter().zip(&mut directory) {
            let table = &pieces.tables.layers[layer];
            for place in &pieces.exact {
                let (start, size) = (fresh.len(), TERMS * table.width());
                fresh.resize(start + size, T::zero());
                table.tangent(&pieces.tables.seen(reversed, place), &mut fresh[start..]);
                entries.push(interval(first + start * size_of::<T>(), size, size));
            }
        }
        if !fresh.is_empty() {
            session.write(&buffer, first, fresh)?;
        }
        (self.starts, self.used) = (starts, used);
        Ok((self.buffer.insert(buffer), directory))
    }
}
