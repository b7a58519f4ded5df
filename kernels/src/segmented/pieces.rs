//! Sharing out sums over many rows of a batch, with no atomics and in an order that the sizes alone fix.

/// About the most numbers that partial sums take.
const PARTIAL_NUMBERS: usize = 1 << 22;

/// The groups of rows that add to each row of an output, with the long ones cut up.
pub(crate) struct Pieces {
    /// Where each piece begins in the sorted batch, and where the last ends.
    pub bounds: Vec<u32>,
    /// If any group was cut: each group's first piece, and then their number. If not, the pieces are the groups.
    pub firsts: Option<Vec<u32>>,
}

impl Pieces {
    /// For groups between these `starts`, and an output with `size` numbers in a row.
    pub fn new(starts: &[u32], size: usize) -> Self {
        let (first, end) = (starts[0], starts[starts.len() - 1]);
        let rows = (end - first) as usize;
        let longest = rows.isqrt().max(rows * size / PARTIAL_NUMBERS).max(1).next_multiple_of(64);
        let (mut bounds, mut firsts) = (Vec::new(), Vec::new());
        for group in starts.windows(2) {
            firsts.push(bounds.len() as u32);
            bounds.push(group[0]);
            bounds.extend((group[0]..group[1]).step_by(longest).skip(1));
        }
        firsts.push(bounds.len() as u32);
        bounds.push(end);
        Self { firsts: (bounds.len() > starts.len()).then_some(firsts), bounds }
    }
}
