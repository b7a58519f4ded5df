//! The tree of boxes over the blocks.

use std::ops::Range;

use mlipd_atoms::vector::{Vector, add, dot, subtract};

/// In Å. No block has a longer side, so that coordinates from its middle keep their digits.
pub(crate) const WIDEST: f64 = 100.0;

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub low: Vector,
    pub high: Vector,
}

impl Bounds {
    pub fn of(points: impl Iterator<Item = Vector>) -> Self {
        points.fold(Self { low: [f64::MAX; 3], high: [f64::MIN; 3] }, |Self { low, high }, point| Self {
            low: [0, 1, 2].map(|axis| low[axis].min(point[axis])),
            high: [0, 1, 2].map(|axis| high[axis].max(point[axis])),
        })
    }

    pub fn moved(self, by: Vector) -> Self {
        Self { low: add(self.low, by), high: add(self.high, by) }
    }

    /// The square of the least distance to another.
    #[inline]
    pub fn gap(&self, other: &Self) -> f64 {
        let larger = |a: f64, b: f64| if a > b { a } else { b };
        let gap = [0, 1, 2].map(|k| larger(larger(self.low[k] - other.high[k], other.low[k] - self.high[k]), 0.0));
        dot(gap, gap)
    }
}

/// Its children follow it, up to `end`.
pub(super) struct Node {
    pub bounds: Bounds,
    pub places: Range<usize>,
    pub end: usize,
}

/// Halves some points across their longest side until they are blocks of at most `size`.
///
/// The first point has the place `start`.
pub(super) fn split(points: &mut [(Vector, u32)], start: usize, size: usize, nodes: &mut Vec<Node>) {
    let (index, bounds) = (nodes.len(), Bounds::of(points.iter().map(|point| point.0)));
    nodes.push(Node { bounds, places: start..start + points.len(), end: 0 });
    let sides = subtract(bounds.high, bounds.low);
    let axis = (0..3).max_by(|&a, &b| sides[a].total_cmp(&sides[b])).unwrap_or(0);
    if points.len() > size || sides[axis] > WIDEST {
        let cut = match points.len().div_ceil(size) {
            1 => points.iter().filter(|point| point.0[axis] < bounds.low[axis] + 0.5 * sides[axis]).count(),
            blocks => points.len() * (blocks / 2) / blocks,
        };
        points.select_nth_unstable_by(cut, |a, b| a.0[axis].total_cmp(&b.0[axis]));
        let (first, second) = points.split_at_mut(cut);
        split(first, start, size, nodes);
        split(second, start + cut, size, nodes);
    }
    nodes[index].end = nodes.len();
}
