//! A plan as the tables of [`sum_terms`](super::terms::sum_terms), one for each launch.

use std::collections::HashMap;

use super::terms::OWN_ROW;
use crate::segmented::terms::{Array, Place, Term};
use crate::segmented::{Form, Plan};

/// The terms that add to one array.
///
/// The table begins with a link for each number of a row. A link is 0 for none, or the place of a term's place and of
/// the next link. A term is its output's offset, the turns of its summed modes and its number of factors; each mode's
/// extent and stride in the output; and each factor's array, offset and strides.
pub(crate) struct Stage {
    /// What it reads, the constants first.
    pub(super) arrays: Vec<Array>,
    pub(super) constants: Vec<f64>,
    pub(super) table: Vec<u32>,
    pub(super) modes: usize,
    /// The numbers that it writes in a row.
    pub(super) size: usize,
}

impl Stage {
    /// Those for the temporaries in their order, and then the output's. A stage has that step of every path.
    ///
    /// The temporaries lie side by side in the rows of one array, since a launch can have only a few.
    pub(super) fn all(plan: &Plan) -> Vec<Self> {
        let paths = match &plan.form {
            Form::Naive(terms) | Form::Uniform(terms) | Form::Linear(terms, _) => {
                return vec![Self::new(terms, &plan.constants, plan.sizes.1)];
            }
            Form::Fused(paths) => paths,
        };
        let temporaries = paths.iter().map(|steps| steps.len() - 1).max().unwrap_or(0);
        let size = |steps: &[Term], number: usize| {
            if number + 1 < steps.len() { steps[number].count(&steps[number].output) } else { 0 }
        };
        let sizes =
            Vec::from_iter((0..temporaries).map(|number| paths.iter().map(|steps| size(steps, number)).sum::<usize>()));
        let (mut terms, mut used) = (vec![Vec::new(); temporaries + 1], vec![0; temporaries]);
        for steps in paths {
            for (number, mut step) in steps.iter().cloned().enumerate() {
                let last = number + 1 == steps.len();
                for place in &mut step.factors {
                    if let Array::Temporary(earlier) = place.array {
                        place.array = if last { Array::Temporary(0) } else { Array::Output };
                        place.offset = sizes[..earlier].iter().sum::<usize>() + used[earlier];
                    }
                }
                if !last {
                    step.output.offset = used[number];
                }
                terms[if last { temporaries } else { number }].push(step);
            }
            used.iter_mut().enumerate().for_each(|(number, used)| *used += size(steps, number));
        }
        terms
            .iter()
            .zip(sizes.into_iter().chain([plan.sizes.1]))
            .map(|(terms, size)| Self::new(terms, &plan.constants, size))
            .collect()
    }

    /// One that adds up rows of the temporary array.
    pub(super) fn copy(size: usize) -> Self {
        let place = |array| Place { array, offset: 0, strides: vec![1] };
        let factors = vec![place(Array::Temporary(0))];
        Self::new(&[Term { coefficient: 1.0, extents: vec![size], factors, output: place(Array::Output) }], &[], size)
    }

    fn new(terms: &[Term], constants: &[f64], size: usize) -> Self {
        let modes = terms.iter().map(|term| term.extents.len()).fold(1, usize::max);
        let mut stage = Self {
            arrays: vec![Array::Constants],
            constants: [&[f64::NAN], constants].concat(),
            table: vec![0; size],
            modes,
            size,
        };
        for term in terms {
            let at = stage.push(term);
            // Numbers that had the same terms so far share their links.
            let mut links = HashMap::new();
            for offset in term.offsets(&term.output, |mode| term.output.strides[mode] > 0) {
                let (number, table) = (term.output.offset + offset, &mut stage.table);
                table[number] = *links.entry(table[number]).or_insert_with_key(|&next| {
                    table.extend([at, next]);
                    table.len() as u32 - 2
                });
            }
        }
        stage
    }

    fn push(&mut self, term: &Term) -> u32 {
        let along = |values: &[usize], mode: usize, otherwise: usize| values.get(mode).copied().unwrap_or(otherwise);
        let mut factors = term.factors.clone();
        factors.iter_mut().filter(|place| place.array == Array::Constants).for_each(|place| place.offset += 1);
        if term.coefficient != 1.0 {
            factors.push(Place { array: Array::Constants, offset: self.constants.len(), strides: Vec::new() });
            self.constants.push(term.coefficient);
        }
        let turns = term.extents.iter().product::<usize>() / term.count(&term.output);
        let mut record = vec![term.output.offset, turns, factors.len()];
        record.extend(
            (0..self.modes).flat_map(|mode| [along(&term.extents, mode, 1), along(&term.output.strides, mode, 0)]),
        );
        for Place { array, offset, strides } in factors {
            if array != Array::Output && !self.arrays.contains(&array) {
                self.arrays.push(array);
            }
            record.extend([self.arrays.iter().position(|&known| known == array).unwrap_or(OWN_ROW), offset]);
            record.extend((0..self.modes).map(|mode| along(&strides, mode, 0)));
        }
        let at = self.table.len() as u32;
        self.table.extend(record.into_iter().map(|value| value as u32));
        at
    }
}
