//! Where things lie in the buffers that every kernel is given.
//!
//! | Buffer | Holds |
//! |---|---|
//! | arena | Every per-atom array, each as `[row][component][channel]` |
//! | weights | The kernel's own |
//! | table | Intervals of radial splines, laid out as in [`spline`](crate::cpu::spline) |
//! | indices | A header, a record for each atom and each edge, and the directory of the table |
//! | geometry | A record for each edge, and then the conditions of each atom |

use crate::cpu::Real;

/// The header: the atoms, the rows that they are padded to, and where the edges and the directory begin.
pub(super) const HEADER: usize = 4;
/// An atom's record: its first edge, its head and its element. One more record ends the last atom's edges.
pub(super) const ATOM: usize = 3;
/// An edge's record: the neighbour, the piece of the table, and an edge that points at the centre.
pub(super) const EDGE: usize = 3;
/// An edge's geometry: its direction, then the fields below.
pub(super) const GEOMETRY: usize = 9;
pub(super) const LENGTH: usize = 3;
pub(super) const FRACTION: usize = 4;
pub(super) const RATE: usize = 5;
/// dE/dv, where v runs from the centre to the neighbour. It starts at zero.
pub(super) const GRADIENT: usize = 6;

/// The numbers that describe an atom's structure: its charge and its spin.
pub(super) const CONDITIONS: usize = 2;

/// The next size of the ladder that buffers are padded to: a multiple of 32, with eight steps to each doubling.
pub fn bucket(size: usize) -> usize {
    size.max(1).next_multiple_of((size.next_power_of_two() / 16).max(32))
}

/// Some channels of an array in the arena.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct View {
    /// The numbers of one row in all earlier arrays: a multiple of [`Self::ALIGNMENT`].
    pub offset: usize,
    /// 2l + 1
    pub components: usize,
    /// The channels of the whole array.
    pub stride: usize,
    /// The first channel.
    pub first: usize,
    /// How many.
    pub channels: usize,
}

impl View {
    /// With rows in multiples of 32, this starts every array where a device can bind it.
    pub const ALIGNMENT: usize = 4;

    /// The numbers of one row of the whole array.
    pub fn width(&self) -> usize {
        self.components * self.stride
    }
}

/// Where the weights of an atom's head and element lie.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Lookup {
    pub start: usize,
    pub head: usize,
    pub element: usize,
}

impl Lookup {
    /// The end of the last weights, when each has `size` numbers.
    pub(super) fn end(&self, [heads, elements]: [usize; 2], size: usize) -> usize {
        self.start + (heads - 1) * self.head + (elements - 1) * self.element + size
    }
}

/// An ordered pair of atoms. Every pair is listed from both ends.
#[derive(Debug, Clone, Copy)]
pub struct Edge<T> {
    /// The other atom.
    pub neighbour: u32,
    /// The unit vector to it.
    pub direction: [T; 3],
    /// The distance.
    pub length: f64,
    /// An index into the directory.
    pub piece: u32,
    /// How far through its piece the distance is, from 0 to 1.
    pub fraction: f64,
    /// The derivative of `fraction` by the distance.
    pub rate: f64,
}

/// Where one layer's spline of one piece lies in the table.
#[derive(Debug, Clone, Copy)]
pub struct Interval {
    /// The first number of its first interval.
    pub start: usize,
    /// How many intervals.
    pub count: usize,
    /// The numbers of each.
    pub size: usize,
}

/// A batch, packed for a device.
#[derive(Debug)]
pub struct Input<T> {
    pub(super) indices: Vec<u32>,
    pub(super) geometry: Vec<T>,
    /// One more than the largest head, and than the largest element.
    pub(super) kinds: [usize; 2],
    pub(super) pieces: usize,
    /// The size of an interval of each layer.
    pub(super) layers: Vec<usize>,
    /// The end of the last spline in the directory.
    pub(super) table: usize,
}

impl<T: Real> Input<T> {
    /// Takes each atom's head and element, its conditions, where its edges begin and where the last one's end, and the edges.
    ///
    /// `order` names every atom once. The edges that point at an atom are summed in that order of their centres.
    pub fn new(
        (kinds, conditions): (&[[usize; 2]], &[[T; CONDITIONS]]),
        offsets: &[usize],
        edges: impl ExactSizeIterator<Item = Edge<T>>,
        order: impl Iterator<Item = usize>,
    ) -> Self {
        let (atoms, count) = (kinds.len(), edges.len());
        assert!(offsets.len() == atoms + 1 && offsets.is_sorted() && offsets[0] == 0 && offsets[atoms] == count);
        let first = HEADER + ATOM * (atoms + 1);
        let mut indices = Vec::with_capacity(bucket(first + EDGE * count));
        indices.extend([atoms, bucket(atoms), first, first + EDGE * count].map(|n| n as u32));
        for (&offset, &[head, element]) in offsets.iter().zip(kinds.iter().chain([&[0, 0]])) {
            indices.extend([offset, head, element].map(|n| n as u32));
        }
        indices.resize(first + EDGE * count, 0);
        let (mut geometry, mut pieces) = (vec![T::zero(); GEOMETRY * bucket(count) + CONDITIONS * bucket(atoms)], 0);
        geometry[GEOMETRY * count..][..CONDITIONS * atoms].copy_from_slice(conditions.as_flattened());
        for ((index, edge), record) in edges.enumerate().zip(geometry.chunks_exact_mut(GEOMETRY)) {
            assert!((edge.neighbour as usize) < atoms);
            indices[first + EDGE * index..][..2].copy_from_slice(&[edge.neighbour, edge.piece]);
            pieces = pieces.max(edge.piece as usize + 1);
            record[..LENGTH].copy_from_slice(&edge.direction);
            record[LENGTH..GRADIENT].copy_from_slice(&[edge.length, edge.fraction, edge.rate].map(T::from_f64));
        }
        let mut next = offsets.to_vec();
        for index in order.flat_map(|atom| offsets[atom]..offsets[atom + 1]) {
            let neighbour = indices[first + EDGE * index] as usize;
            indices[first + EDGE * next[neighbour] + 2] = index as u32;
            next[neighbour] += 1;
        }
        assert!(next[..atoms] == offsets[1..], "a pair is listed from one end only");
        let kinds = [0, 1].map(|axis| kinds.iter().map(|kind| kind[axis] + 1).max().unwrap_or(1));
        Self { indices, geometry, kinds, pieces, layers: Vec::new(), table: 0 }
    }

    /// Says where each piece lies, as `[layer][piece]`.
    pub fn set_directory(&mut self, layers: &[Vec<Interval>]) {
        self.indices.truncate(self.indices[3] as usize);
        (self.layers, self.table) = (vec![usize::MAX; layers.len()], 0);
        for piece in 0..self.pieces {
            for (layer, smallest) in layers.iter().zip(&mut self.layers) {
                let Interval { start, count, size } = layer[piece];
                assert!(count > 0);
                (*smallest, self.table) = (size.min(*smallest), self.table.max(start + count * size));
                self.indices.extend([start as u32, count as u32]);
            }
        }
        self.indices.resize(bucket(self.indices.len()), 0);
    }

    /// Without padding.
    pub fn atoms(&self) -> usize {
        self.indices[0] as usize
    }

    /// The atoms with their padding.
    pub fn rows(&self) -> usize {
        self.indices[1] as usize
    }

    /// The edges with their padding.
    pub fn edge_slots(&self) -> usize {
        (self.geometry.len() - CONDITIONS * self.rows()) / GEOMETRY
    }

    /// The device memory that an edge takes.
    pub const EDGE_BYTES: usize = EDGE * size_of::<u32>() + GEOMETRY * size_of::<T>();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_wastes_at_most_a_ninth() {
        let mut steps = std::collections::BTreeSet::new();
        for size in 0..100_000 {
            assert!(bucket(size) >= size && bucket(size).is_multiple_of(32));
            assert!(size < 256 || 9 * (bucket(size) - size) <= bucket(size));
            steps.insert(bucket(size));
        }
        assert!(steps.len() < 80);
    }
}
