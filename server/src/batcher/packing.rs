//! Which of the waiting structures form the next batch.

use super::Limits;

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
    fn a_large_structure_goes_alone_and_is_not_overtaken() {
        assert_eq!(count(&[(50, 500), (1, 0)]), 1);
        assert_eq!(count(&[(1, 0), (50, 500), (1, 0)]), 1);
    }
}
