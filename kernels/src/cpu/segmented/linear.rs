//! Terms that are `b[i, v] = Σᵤ a[i, u] matrix[u, v]` or its gradient by the matrix, through the engine's matrix product.
//!
//! The rows of the batch that have the same matrix are stacked.

use mlipd_fused::cpu::training::{Strided, product};
use mlipd_fused::cpu::{Buffer, Real, Store, padded};

use super::{Entry, Operands};
use crate::cpu::add;
use crate::segmented::terms::{Array, Place, Term};

/// The rows of the batch that are stacked, at most.
pub(super) const ROWS: usize = 128;

pub(crate) struct Program {
    matrix: Array,
    terms: Vec<Stacked>,
}

struct Stacked {
    coefficient: f64,
    a: Lines,
    b: Lines,
    matrix: Lines,
}

/// A place as a matrix.
struct Lines {
    array: Array,
    starts: Vec<usize>,
    columns: Vec<usize>,
    contiguous: bool,
}

impl Lines {
    /// Its columns are the modes that it has in common with `other`.
    fn new(term: &Term, place: &Place, other: &Place) -> Self {
        let (own, common) = (|mode: usize| place.strides[mode] > 0, |mode: usize| other.strides[mode] > 0);
        let starts = term.offsets(place, |mode| own(mode) && !common(mode)).into_iter().map(|at| place.offset + at);
        let columns = term.offsets(place, |mode| own(mode) && common(mode));
        Self {
            array: place.array,
            starts: starts.collect(),
            contiguous: columns.iter().copied().eq(0..columns.len()),
            columns,
        }
    }

    /// The width of a line when it is stacked.
    fn width<T>(&self) -> usize {
        padded::<T>(self.columns.len())
    }

    /// Copies the lines for some entries, one below the other. Their padding is left as it was.
    fn stack<'a, T: Real>(&self, operands: &Operands<T>, entries: &[Entry], room: &'a mut Buffer<T>) -> &'a [T] {
        let stacked = room.reuse(entries.len() * self.starts.len() * self.width::<T>());
        let rows = entries.iter().map(|entry| operands.row(self.array, entry.row));
        let lines = rows.flat_map(|row| self.starts.iter().map(move |&start| &row[start..]));
        for (line, into) in lines.zip(stacked.chunks_mut(self.width::<T>())) {
            if self.contiguous {
                into[..self.columns.len()].copy_from_slice(&line[..self.columns.len()]);
            } else {
                into.iter_mut().zip(&self.columns).for_each(|(into, &column)| *into = line[column]);
            }
        }
        stacked
    }

    /// Adds stacked lines to the entries' rows of the output.
    fn unstack<T: Real>(&self, stacked: &[T], entries: &[Entry], output: &mut [T]) {
        let starts = entries.iter().flat_map(|entry| self.starts.iter().map(|start| entry.output + start));
        for (start, line) in starts.zip(stacked.chunks(self.width::<T>())) {
            if self.contiguous {
                add(&mut output[start..][..self.columns.len()], line);
            } else {
                self.columns.iter().zip(line).for_each(|(column, &value)| output[start + column] += value);
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Room<T> {
    left: Buffer<T>,
    right: Buffer<T>,
    result: Buffer<T>,
}

impl Program {
    pub(super) fn new(terms: &[Term], matrix: Array) -> Self {
        let stacked = |term: &Term| {
            let (own, others): (Vec<_>, Vec<_>) = term.places().partition(|place| place.array == matrix);
            let [a, b] = [others[0], others[1]].map(|place| Lines::new(term, place, own[0]));
            Stacked { coefficient: term.coefficient, a, b, matrix: Lines::new(term, own[0], others[1]) }
        };
        Self { matrix, terms: terms.iter().map(stacked).collect() }
    }

    pub(super) fn run<T: Real>(
        &self,
        operands: &Operands<T>,
        entries: &mut [Entry],
        room: &mut Room<T>,
        output: &mut [T],
    ) {
        let key = |entry: &Entry| match self.matrix {
            Array::Input(input) => operands.locate(input, entry.row),
            _ => entry.output,
        };
        entries.sort_by_key(key);
        for entries in entries.chunk_by(|a, b| key(a) == key(b)).flat_map(|same| same.chunks(ROWS)) {
            for Stacked { coefficient, a, b, matrix } in &self.terms {
                let ((right, read), (result, written), strides) = match self.matrix {
                    Array::Output => ((b, entries), (matrix, &entries[..1]), [1, a.width::<T>()]),
                    _ => ((matrix, &entries[..1]), (b, entries), [a.width::<T>(), 1]),
                };
                let left = Strided { values: a.stack(operands, entries, &mut room.left), strides };
                let (right, width) = (right.stack(operands, read, &mut room.right), result.width::<T>());
                let stacked = room.result.reuse(written.len() * result.starts.len() * width);
                product(operands.isa, left, right, width, (stacked, Store::Overwrite));
                stacked.iter_mut().for_each(|value| *value *= T::from_f64(*coefficient));
                result.unstack(stacked, written, output);
            }
        }
    }
}
