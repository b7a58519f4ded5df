//! Sharing work among threads.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::lock;

/// A thread's speed follows what it did in about this much of its latest work.
const MEMORY: Duration = Duration::from_micros(800);

/// A thread that seems slower than this, beside the mean, has more likely been interrupted.
const SLOWEST: f64 = 0.6;

/// Some threads of rayon's current pool. A team of one is the calling thread.
///
/// Cores differ in speed: by design, or from moment to moment with what their other hardware thread is doing.
#[derive(Debug, Default)]
pub(crate) struct Team {
    /// For each thread, around 1.
    speeds: Vec<f64>,
}

/// Counts an item as done even if its work panics, so that no thread waits for ever.
struct Done<'a>(&'a AtomicUsize);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Team {
    pub fn resize(&mut self, threads: usize) {
        self.speeds.resize(threads, 1.0);
    }

    pub fn speeds(&self) -> &[f64] {
        &self.speeds
    }

    /// Calls `work` with each item, and the place of the calling thread in the team.
    ///
    /// A thread starts at the same place in every phase, where its cache has the data. When nothing is left to take
    /// it stays awake until the others have finished: waking it for the next phase would take a tenth of a phase.
    /// So `work` must not wait on rayon, where it could be handed the job that waits for it.
    pub fn share<I: Send>(&self, items: impl Iterator<Item = I>, work: impl Fn(I, usize) + Sync) {
        let threads = self.speeds.len();
        if threads == 1 {
            return items.for_each(|item| work(item, 0));
        }
        let items: Vec<_> = items.map(|item| Mutex::new(Some(item))).collect();
        let (left, joined) = (AtomicUsize::new(items.len()), AtomicUsize::new(0));
        let take_part = || {
            // Of a larger pool, other threads may come each time.
            let own = rayon::current_thread_index().filter(|_| threads == rayon::current_num_threads());
            let thread = own.unwrap_or_else(|| joined.fetch_add(1, Relaxed));
            let (before, after) = items.split_at(thread * items.len() / threads);
            for place in after.iter().chain(before.iter().rev()) {
                let item = lock(place).take();
                if let Some(item) = item {
                    let _done = Done(&left);
                    work(item, thread);
                }
            }
            while left.load(Relaxed) > 0 {
                std::thread::yield_now();
            }
        };
        rayon::scope(|scope| {
            (1..threads.min(items.len())).for_each(|_| scope.spawn(|_| take_part()));
            take_part();
        });
    }

    /// [`share`](Self::share) for items that come with their amount of work, from which the speeds are learnt.
    pub fn race<I: Send>(&mut self, items: impl Iterator<Item = (usize, I)>, work: impl Fn(I, usize) + Sync) {
        let tallies: Vec<Mutex<(usize, Duration)>> = self.speeds.iter().map(|_| Mutex::default()).collect();
        self.share(items, |(amount, item), thread| {
            let start = Instant::now();
            work(item, thread);
            let mut tally = lock(&tallies[thread]);
            *tally = (tally.0 + amount, tally.1 + start.elapsed());
        });
        let tallies: Vec<_> = tallies.into_iter().map(|tally| tally.into_inner().unwrap_or_default()).collect();
        self.learn(&tallies);
    }

    /// From the work that each thread did, and the time that it took.
    fn learn(&mut self, tallies: &[(usize, Duration)]) {
        let rate = |(amount, time): (usize, Duration)| amount as f64 / time.as_secs_f64();
        let mean = rate(tallies.iter().fold((0, Duration::ZERO), |sum, tally| (sum.0 + tally.0, sum.1 + tally.1)));
        for (speed, &tally) in self.speeds.iter_mut().zip(tallies).filter(|(_, tally)| !tally.1.is_zero()) {
            let found = (rate(tally) / mean).clamp(SLOWEST, SLOWEST.recip());
            *speed += (found - *speed) * tally.1.div_duration_f64(tally.1 + MEMORY);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn speeds_follow_the_rates_and_outlast_an_interruption() {
        let (mut team, second) = (Team { speeds: vec![1.0; 3] }, Duration::from_secs(1));
        team.learn(&[(80, second), (120, second), (0, Duration::ZERO)]);
        assert!(team.speeds.iter().zip([0.8, 1.2, 1.0]).all(|(a, b)| (a - b).abs() < 1e-3), "{team:?}");
        team.learn(&[(1, second), (100, second), (100, second)]);
        assert!(team.speeds[0] >= SLOWEST);
    }
}
