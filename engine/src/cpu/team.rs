//! Sharing the tiles of a phase among threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

/// Counts an item as done even if its work panics, so that no thread waits for ever.
struct Done<'a>(&'a AtomicUsize);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Calls `work` with each item, and the number of the thread in rayon's pool.
///
/// A thread starts at the same place in every phase, where its cache has the data. When nothing is left to take it
/// stays awake until the others have finished: waking it for the next phase would take a tenth of a phase.
/// So `work` must not wait on rayon, where it could be handed the job that waits for it.
pub(super) fn share<I: Send>(items: impl Iterator<Item = I>, work: impl Fn(I, usize) + Sync) {
    let items: Vec<_> = items.map(|item| Mutex::new(Some(item))).collect();
    let (threads, left) = (rayon::current_num_threads(), AtomicUsize::new(items.len()));
    let take_part = || {
        let thread = rayon::current_thread_index().unwrap_or(0);
        let (before, after) = items.split_at(thread * items.len() / threads);
        for place in after.iter().chain(before.iter().rev()) {
            let item = place.lock().unwrap_or_else(PoisonError::into_inner).take();
            if let Some(item) = item {
                let _done = Done(&left);
                work(item, thread);
            }
        }
        while left.load(Relaxed) > 0 {
            std::thread::yield_now();
        }
    };
    rayon::in_place_scope(|scope| {
        (1..threads.min(items.len())).for_each(|_| scope.spawn(|_| take_part()));
        take_part();
    });
}
