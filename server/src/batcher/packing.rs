//! Which of the waiting structures go together.

use super::Limits;

/// Two sums that a batch stays within. One structure that is over either goes alone.
#[derive(Debug)]
pub(super) struct Portion {
    most: (usize, usize),
    held: (usize, usize),
}

impl Portion {
    /// Of atoms, and of edges or work.
    pub fn new(atoms: usize, other: usize) -> Self {
        Self { most: (atoms, other), held: (0, 0) }
    }

    /// Whether one more fits.
    pub fn add(&mut self, atoms: usize, other: usize) -> bool {
        let first = self.held.0 == 0;
        self.held = (self.held.0 + atoms, self.held.1 + other);
        first || (self.held.0 <= self.most.0 && self.held.1 <= self.most.1)
    }
}

/// The atoms of a job that takes one thread beside others, or None if the next job should take all threads.
///
/// When enough is `left`, waiting or running, each thread takes structures of its own, and none ever waits for
/// another. Shares shrink with what is left, so that the last ones end together.
pub(super) fn share_apart(left: usize, next: usize, limits: &Limits) -> Option<usize> {
    let largest = limits.batch_atoms / limits.threads;
    (limits.threads > 1 && left >= limits.batch_atoms && next <= largest)
        .then(|| largest.min(2 * left / (3 * limits.threads)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(sizes: &[(usize, usize)]) -> usize {
        let mut portion = Portion::new(10, 100);
        sizes.iter().take_while(|size| portion.add(size.0, size.1)).count()
    }

    #[test]
    fn either_budget_ends_a_batch() {
        assert_eq!(count(&[(5, 0), (5, 0), (1, 0)]), 2);
        assert_eq!(count(&[(1, 60), (1, 40), (1, 1)]), 2);
    }

    #[test]
    fn threads_work_apart_only_when_there_is_enough_for_all() {
        let share = |left, next| share_apart(left, next, &Limits { batch_atoms: 40, ..Limits::new(2) });
        assert_eq!([share(35, 5), share(40, 5), share(500, 5), share(55, 25)], [None, Some(13), Some(20), None]);
    }

    #[test]
    fn a_large_structure_goes_alone() {
        assert_eq!(count(&[(50, 500), (1, 0)]), 1);
        assert_eq!(count(&[(1, 0), (50, 500), (1, 0)]), 1);
    }
}
