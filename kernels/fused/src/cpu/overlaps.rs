//! The dot products of mostly zero vectors with many fixed ones, and the gradient by the former, in float64.
//!
//! Fetching the references takes longer than the arithmetic. So one copy serves both directions, and a group of
//! components that is zero in a row is passed over. A row's bits do not depend on the other rows.

use pulp::Simd;

use super::simd::{Kernel, Vector};
use super::{Buffer, InstructionSet, padded};

/// The components that are taken together.
const GROUP: usize = 8;

/// The fixed vectors.
#[derive(Debug)]
pub struct References {
    /// Padded, as are the components.
    count: usize,
    components: usize,
    /// `[group][cache line of references][component]`
    values: Buffer<f64>,
}

const LINE: usize = padded::<f64>(1);

/// The values of a group's components for one cache line of references.
type Panel = [[f64; LINE]; GROUP];

impl References {
    /// From vectors of `components` numbers, one after another.
    pub fn new(vectors: &[f64], components: usize) -> Self {
        let count = padded::<f64>(vectors.len() / components);
        let mut values = Buffer::zeros(count * padded::<f64>(components));
        for (index, &value) in vectors.iter().enumerate() {
            let (reference, component) = (index / components, index % components);
            let panel = (component / GROUP * count + reference) / LINE;
            values[(panel * GROUP + component % GROUP) * LINE + reference % LINE] = value;
        }
        Self { count, components: padded::<f64>(components), values }
    }

    /// Each of some padded rows times each reference, as padded rows.
    pub fn forward(&self, isa: InstructionSet, rows: &[f64]) -> Vec<f64> {
        assert!(rows.len().is_multiple_of(self.components));
        let mut overlaps = vec![0.0; rows.len() / self.components * self.count];
        isa.run(Forward { references: self, rows, overlaps: &mut overlaps });
        overlaps
    }

    /// From the gradients by the overlaps of the same rows, for one function after another, those by the rows.
    ///
    /// It may leave zero where a row is zero, which suits a row whose slopes vanish with its values.
    pub fn backward(&self, isa: InstructionSet, rows: &[f64], by_overlaps: &[f64]) -> Vec<f64> {
        assert!(by_overlaps.len().is_multiple_of(rows.len() / self.components * self.count));
        let mut by_rows = vec![0.0; by_overlaps.len() / self.count * self.components];
        isa.run(Backward { references: self, rows, by_overlaps, by_rows: &mut by_rows });
        by_rows
    }

    /// Each group's first component, and its panels.
    #[inline(always)]
    fn groups(&self) -> impl Iterator<Item = (usize, &[Panel])> {
        (0..).step_by(GROUP).zip(self.values.as_chunks().0.as_chunks().0.chunks(self.count / LINE))
    }
}

/// A row's group that starts at `first`, unless it is all zero.
#[inline(always)]
fn group(row: &[f64], first: usize) -> Option<&[f64; GROUP]> {
    row[first..].first_chunk().filter(|values| **values != [0.0; GROUP])
}

struct Forward<'a> {
    references: &'a References,
    rows: &'a [f64],
    overlaps: &'a mut [f64],
}

impl Kernel for Forward<'_> {
    fn plain(self) {
        let References { count, components, .. } = *self.references;
        for (first, panels) in self.references.groups() {
            for (row, overlaps) in self.rows.chunks(components).zip(self.overlaps.chunks_mut(count)) {
                for (at, overlap) in overlaps.iter_mut().enumerate() {
                    *overlap += (0..GROUP).map(|k| row[first + k] * panels[at / LINE][k][at % LINE]).sum::<f64>();
                }
            }
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let (References { count, components, .. }, lanes) = (self.references, Vector::<S, f64>::LANES);
        for (first, panels) in self.references.groups() {
            for (row, overlaps) in self.rows.chunks(*components).zip(self.overlaps.chunks_mut(*count)) {
                let Some(&values) = group(row, first) else { continue };
                for (panel, line) in panels.iter().zip(overlaps.as_chunks_mut::<LINE>().0) {
                    for at in (0..LINE / lanes).map(|index| index * lanes) {
                        let mut sum = Vector::read(simd, &line[at..]);
                        for k in 0..GROUP {
                            sum = Vector::read(simd, &panel[k][at..]).mul_add(Vector::splat(simd, values[k]), sum);
                        }
                        sum.write(&mut line[at..]);
                    }
                }
            }
        }
    }
}

struct Backward<'a> {
    references: &'a References,
    rows: &'a [f64],
    by_overlaps: &'a [f64],
    by_rows: &'a mut [f64],
}

impl Kernel for Backward<'_> {
    fn plain(self) {
        let References { count, components, .. } = *self.references;
        for (first, panels) in self.references.groups() {
            for (by_overlaps, by_row) in self.by_overlaps.chunks(count).zip(self.by_rows.chunks_mut(components)) {
                for k in 0..GROUP {
                    by_row[first + k] = (0..count).map(|at| by_overlaps[at] * panels[at / LINE][k][at % LINE]).sum();
                }
            }
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let (References { count, components, .. }, lanes) = (self.references, Vector::<S, f64>::LANES);
        for (first, panels) in self.references.groups() {
            let gradients = self.by_overlaps.chunks(*count).zip(self.by_rows.chunks_mut(*components));
            for (row, (by_overlaps, by_row)) in self.rows.chunks(*components).cycle().zip(gradients) {
                if group(row, first).is_none() {
                    continue;
                }
                let mut sums = [Vector::zero(simd); GROUP];
                for (panel, line) in panels.iter().zip(by_overlaps.as_chunks::<LINE>().0) {
                    for at in (0..LINE / lanes).map(|index| index * lanes) {
                        for k in 0..GROUP {
                            sums[k] =
                                Vector::read(simd, &panel[k][at..]).mul_add(Vector::read(simd, &line[at..]), sums[k]);
                        }
                    }
                }
                for (by, sum) in by_row[first..].iter_mut().zip(sums) {
                    *by = sum.sum();
                }
            }
        }
    }
}
