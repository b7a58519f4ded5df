//! Giving each array a place in the arena, which later arrays take over.

use std::collections::BTreeMap;

use mlipd_fused::gpu::{Operation, View};

/// Turns each view's offset from the number of its array into its place. Returns the places, and their end.
pub(super) fn place<'a>(launches: impl Iterator<Item = &'a mut Operation>) -> (BTreeMap<usize, usize>, usize) {
    let views =
        launches.enumerate().flat_map(|(launch, each)| each.views().into_iter().map(move |(view, _)| (launch, view)));
    let views: Vec<(usize, &mut View)> = views.collect();
    // Each array's width, and the first and the last launch that uses it.
    let mut lives = BTreeMap::new();
    for (launch, view) in &views {
        lives.entry(view.offset).or_insert([view.width().next_multiple_of(View::ALIGNMENT), *launch, 0])[2] = *launch;
    }
    let mut lives: Vec<_> = lives.into_iter().collect();
    lives.sort_by_key(|&(_, [width, ..])| std::cmp::Reverse(width));
    // (start, end, first, last), in the order of the starts.
    let (mut placed, mut offsets) = (Vec::<[usize; 4]>::new(), BTreeMap::new());
    for (array, [width, first, last]) in lives {
        let mut start = 0;
        for other in placed.iter().filter(|other| other[2] <= last && first <= other[3]) {
            if other[0] < start + width {
                start = start.max(other[1]);
            }
        }
        placed.insert(placed.partition_point(|other| other[0] < start), [start, start + width, first, last]);
        offsets.insert(array, start);
    }
    views.into_iter().for_each(|(_, view)| view.offset = offsets[&view.offset]);
    (offsets, placed.iter().map(|other| other[1]).max().unwrap_or(0))
}
