//! Giving each array a slot of memory, which later arrays of the same width take over.

use super::step::Step;

/// An array that lives in one phase has a local slot, with rows for one tile. Others are batch-wide.
#[derive(Debug)]
pub(super) struct Slots {
    /// Numbers an atom, for the batch-wide slots and then the local ones.
    pub widths: Vec<usize>,
    /// How many are batch-wide.
    pub wide: usize,
    /// Each array's slot.
    pub of_arrays: Vec<usize>,
}

/// The first and last use of an array, as (phase, step).
type Life = [(usize, usize); 2];

impl Slots {
    /// Numbers an atom, in all batch-wide slots together.
    pub fn wide_width(&self) -> usize {
        self.widths[..self.wide].iter().sum()
    }

    /// For the arrays that the steps of some phases name, whose `widths` are given.
    pub fn assign<'a, T: 'a>(phases: impl Iterator<Item = &'a [Step<T>]>, widths: &[usize]) -> Self {
        let mut lives: Vec<Option<Life>> = vec![None; widths.len()];
        for (index, steps) in phases.enumerate() {
            for (position, step) in steps.iter().enumerate() {
                for &array in step.reads.iter().chain(&step.writes) {
                    // Another tile may be anywhere in the phase, so what is gathered holds its slot to the end.
                    let until = (index, if step.gathers().contains(&array) { usize::MAX } else { position });
                    let [_, last] = lives[array].get_or_insert([(index, position), until]);
                    *last = until.max(*last);
                }
            }
        }
        let mut lives: Vec<(Life, usize)> =
            (lives.into_iter().zip(0..)).filter_map(|(life, array)| Some((life?, array))).collect();
        lives.sort_unstable();
        let (wide, local): (Vec<_>, Vec<_>) = lives.into_iter().partition(|([first, last], _)| first.0 != last.0);

        let mut slots = Self { widths: Vec::new(), wide: 0, of_arrays: vec![0; widths.len()] };
        slots.add(wide, widths);
        slots.wide = slots.widths.len();
        slots.add(local, widths);
        slots
    }

    /// Adds the slots that some arrays need, given in the order of their first use.
    fn add(&mut self, lives: impl IntoIterator<Item = (Life, usize)>, widths: &[usize]) {
        let start = self.widths.len();
        let mut busy_until = Vec::new();
        for ([first, last], array) in lives {
            let free =
                (0..busy_until.len()).filter(|&n| busy_until[n] < first && self.widths[start + n] == widths[array]);
            // The slot that was used last is the likeliest to be in the cache.
            let slot = free.max_by_key(|&n| busy_until[n]).unwrap_or_else(|| {
                self.widths.push(widths[array]);
                busy_until.push(last);
                busy_until.len() - 1
            });
            busy_until[slot] = last;
            self.of_arrays[array] = start + slot;
        }
    }
}
