//! Atoms sorted into bins. Only occupied bins exist, so empty space costs nothing.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::ops::Range;

use super::lattice::Lattice;
use crate::Structure;
use crate::vector::{Vector, combine};

type Key = [i64; 3];

/// The order of the keys' interleaved bits, in which any stretch of bins is compact in space.
fn morton(a: Key, b: Key) -> Ordering {
    let axis = (0..3).min_by_key(|&axis| (a[axis] ^ b[axis]).leading_zeros()).unwrap_or(0);
    a[axis].cmp(&b[axis])
}

pub(super) struct Grid {
    lattice: Lattice,
    /// Bins along each periodic axis.
    counts: [i64; 3],
    /// How many bins away a neighbour can be.
    reach: [i64; 3],
    /// The atoms, bin after bin.
    pub order: Vec<u32>,
    /// Their positions, wrapped into the cell, in that order.
    pub positions: Vec<Vector>,
    /// Each occupied bin's key and its range of `order`.
    pub bins: Vec<(Key, Range<usize>)>,
    lookup: HashMap<Key, Range<usize>>,
}

impl Grid {
    /// Bins so that atoms within `radius` of each other are within reach of each other's bins.
    pub fn new(structure: &Structure, lattice: Lattice, radius: f64) -> Self {
        let (mut counts, mut reach) = ([1; 3], [1; 3]);
        for axis in 0..lattice.dimensions {
            let height = lattice.height(axis);
            counts[axis] = ((height / radius) as i64).max(1);
            reach[axis] = (radius * counts[axis] as f64 / height).ceil() as i64;
        }
        let wrapped: Vec<_> = structure.positions().iter().map(|&position| lattice.wrap(position)).collect();
        let lowest = [0, 1, 2].map(|axis| wrapped.iter().map(|(_, f)| f[axis]).fold(f64::INFINITY, f64::min));
        let key = |fractional: Vector| {
            [0, 1, 2].map(|axis| match axis < lattice.dimensions {
                true => ((fractional[axis] * counts[axis] as f64) as i64).clamp(0, counts[axis] - 1),
                false => ((fractional[axis] - lowest[axis]) / radius) as i64,
            })
        };
        let mut keyed: Vec<(Key, u32)> = wrapped.iter().zip(0..).map(|((_, f), atom)| (key(*f), atom)).collect();
        keyed.sort_unstable();

        let mut groups: Vec<&[(Key, u32)]> = keyed.chunk_by(|a, b| a.0 == b.0).collect();
        groups.sort_unstable_by(|a, b| morton(a[0].0, b[0].0));

        let (mut bins, mut order) = (Vec::with_capacity(groups.len()), Vec::with_capacity(keyed.len()));
        for group in groups {
            bins.push((group[0].0, order.len()..order.len() + group.len()));
            order.extend(group.iter().map(|&(_, atom)| atom));
        }
        Self {
            counts,
            reach,
            positions: order.iter().map(|&atom| wrapped[atom as usize].0).collect(),
            order,
            lookup: bins.iter().cloned().collect(),
            bins,
            lattice,
        }
    }

    /// Calls `visit` with each occupied bin within reach of `key`, and the translation that brings it there.
    pub fn around(&self, key: Key, mut visit: impl FnMut(Range<usize>, Vector)) {
        let steps = |axis: usize| {
            (key[axis] - self.reach[axis]..=key[axis] + self.reach[axis]).map(move |index| {
                match axis < self.lattice.dimensions {
                    true => (index.rem_euclid(self.counts[axis]), index.div_euclid(self.counts[axis]) as f64),
                    false => (index, 0.0),
                }
            })
        };
        for (a, image_a) in steps(0) {
            for (b, image_b) in steps(1) {
                for (c, image_c) in steps(2) {
                    if let Some(range) = self.lookup.get(&[a, b, c]) {
                        visit(range.clone(), combine([image_a, image_b, image_c], &self.lattice.vectors));
                    }
                }
            }
        }
    }
}
