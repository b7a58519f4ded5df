//! Sharing work among some threads of rayon's current pool.

use std::sync::Mutex;

use crate::lock;

/// Calls `work` with each item, on up to one thread for each of the `workers`, of which there is at least one.
///
/// The calling thread starts at once, while the others wake. With one worker, rayon is not called.
pub(crate) fn share<W: Send, I>(
    workers: &mut [W],
    items: impl Iterator<Item = I> + Send,
    work: impl Fn(&mut W, I) + Sync,
) {
    let items = Mutex::new(items);
    let take_part = |worker: &mut W| std::iter::from_fn(|| lock(&items).next()).for_each(|item| work(worker, item));
    match workers {
        [] => unreachable!("there is a worker"),
        [only] => take_part(only),
        [first, others @ ..] => rayon::in_place_scope(|scope| {
            others.iter_mut().for_each(|worker| scope.spawn(|_| take_part(worker)));
            take_part(first);
        }),
    }
}

/// Starts to wake some threads for work that is about to come. That takes as long as a small molecule's descriptors.
pub(crate) fn wake(threads: usize) {
    (0..threads).for_each(|_| rayon::spawn(|| ()));
}
