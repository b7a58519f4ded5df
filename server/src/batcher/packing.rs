//! Which of the waiting structures go together.

use super::Limits;

/// What to start next.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Job {
    /// How many structures, from the first.
    pub count: usize,
    /// Whether it takes one thread beside other jobs, or else all threads.
    pub apart: bool,
}

/// The job for the first of some waiting structures, given by their atoms, while jobs apart hold `running` atoms.
///
/// When there is enough for every thread, each takes structures of its own, and none ever waits for another.
/// Shares shrink with what is left, so that the last ones end together.
pub(super) fn next_job(waiting: &[usize], running: usize, limits: &Limits) -> Job {
    let (left, largest) = (running + waiting.iter().sum::<usize>(), limits.batch_atoms / limits.threads);
    let apart = limits.threads > 1 && left >= limits.batch_atoms && waiting[0] <= largest;
    let batch_atoms = if apart { largest.min(left / (2 * limits.threads)) } else { limits.batch_atoms };
    Job { count: pack(waiting.iter().map(|&atoms| (atoms, 0)), &Limits { batch_atoms, ..*limits }), apart }
}

/// How many of some (atoms, edges), from the first, fit in a batch. One that is over the budget goes alone.
pub(super) fn pack(sizes: impl Iterator<Item = (usize, usize)>, limits: &Limits) -> usize {
    let (mut atoms, mut edges) = (0, 0);
    let fitting = sizes.enumerate().take_while(|(index, size)| {
        (atoms, edges) = (atoms + size.0, edges + size.1);
        *index == 0 || (atoms <= limits.batch_atoms && edges <= limits.batch_edges)
    });
    fitting.count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(sizes: &[(usize, usize)]) -> usize {
        pack(sizes.iter().copied(), &Limits { batch_atoms: 10, batch_edges: 100, ..Limits::new(1) })
    }

    #[test]
    fn either_budget_ends_a_batch() {
        assert_eq!(count(&[]), 0);
        assert_eq!(count(&[(5, 0), (5, 0), (1, 0)]), 2);
        assert_eq!(count(&[(1, 60), (1, 40), (1, 1)]), 2);
    }

    #[test]
    fn threads_work_apart_only_when_there_is_enough_for_all() {
        let job =
            |waiting: &[usize], running| next_job(waiting, running, &Limits { batch_atoms: 40, ..Limits::new(2) });
        assert_eq!(job(&[5; 7], 0), Job { count: 7, apart: false });
        assert_eq!(job(&[5; 8], 0), Job { count: 2, apart: true });
        assert_eq!(job(&[5; 4], 20), Job { count: 2, apart: true });
        assert_eq!(job(&[5; 99], 0), Job { count: 4, apart: true });
        assert_eq!(job(&[25, 5, 25], 0), Job { count: 2, apart: false });
    }

    #[test]
    fn a_large_structure_goes_alone_and_is_not_overtaken() {
        assert_eq!(count(&[(50, 500), (1, 0)]), 1);
        assert_eq!(count(&[(1, 0), (50, 500), (1, 0)]), 1);
    }
}
