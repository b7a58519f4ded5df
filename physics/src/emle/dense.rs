//! Work over all pairs of atoms, shared among threads: filling and factoring a matrix, and sums for each atom.

use mlipd_fused::cpu::InstructionSet;
use mlipd_fused::cpu::cholesky::{ROWS, Strip, Triangle};

use crate::share::share;

/// A thread is worth waking for about so much work.
const NANOSECONDS_A_THREAD: f64 = 60_000.0;

/// About what a matrix entry takes to compute, and a multiply-add in its factorisation.
const ENTRY_NANOSECONDS: f64 = 4.0;
pub(super) const PRODUCT_NANOSECONDS: f64 = 0.09;

/// About what a pair of atoms takes in [`Team::gather`].
const PAIR_NANOSECONDS: f64 = 15.0;

/// The atoms that a thread takes at a time.
const ATOMS_A_TASK: usize = 8;

/// Where the work runs.
#[derive(Clone, Copy)]
pub(super) struct Team {
    pub isa: InstructionSet,
    pub threads: usize,
}

impl Team {
    /// Calls `work` with each item, on as many threads as pay for what all take on one.
    pub fn share<I>(self, nanoseconds: f64, items: impl ExactSizeIterator<Item = I> + Send, work: impl Fn(I) + Sync) {
        let threads = self.threads.min(items.len()).min((nanoseconds / NANOSECONDS_A_THREAD) as usize).max(1);
        share(&mut vec![(); threads], items, |(), item| work(item));
    }

    /// Factors the symmetric matrix whose lower triangle `fill` sets.
    ///
    /// The error is the first row with which it is singular or not positive definite.
    pub fn factor(self, size: usize, fill: impl Fn(&mut Strip) + Sync) -> Result<Triangle, usize> {
        let mut matrix = Triangle::zeros(size);
        let mut strips = matrix.strips();
        // The longest go first, so that the threads end together.
        self.share((size * size / 2) as f64 * ENTRY_NANOSECONDS, strips.iter_mut().rev(), fill);
        let mut rest = &mut strips[..];
        while let Some(pivot) = rest.split_off_first_mut() {
            pivot.factor(self.isa)?;
            let nanoseconds = (rest.len() * pivot.rows().end * ROWS * ROWS) as f64 * PRODUCT_NANOSECONDS;
            self.share(nanoseconds, rest.iter_mut(), |strip| strip.eliminate(self.isa, pivot));
        }
        Ok(matrix)
    }

    /// For each atom, what `sum` finds by going over all others.
    pub fn gather<R: Default + Clone + Send>(self, atoms: usize, sum: impl Fn(usize) -> R + Sync) -> Vec<R> {
        let mut sums = vec![R::default(); atoms];
        let tasks = sums.chunks_mut(ATOMS_A_TASK).enumerate();
        self.share((atoms * atoms) as f64 * PAIR_NANOSECONDS, tasks, |(task, sums)| {
            (task * ATOMS_A_TASK..).zip(sums).for_each(|(atom, found)| *found = sum(atom));
        });
        sums
    }
}
