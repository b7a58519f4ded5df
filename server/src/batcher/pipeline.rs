//! The workers that hand their batches to something else: a GPU, or a Python process.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::Request;
use super::job::Runner;
use super::packing::Portion;
use crate::lock;

pub(crate) const UNDER_WAY: usize = 2;

/// Returns when the batcher has gone.
pub(super) fn work_in_turn(runner: &Runner) -> Option<()> {
    loop {
        runner.run(gather(runner, Duration::ZERO, || true)?, runner.limits.threads);
    }
}

/// Keeps two batches under way, so that one is packed while the device works on the other.
///
/// Returns when the batcher has gone, or the device. While the device is busy, a batch has up to `wait` to fill.
pub(super) fn work(runner: &Runner, wait: Duration) {
    let (gathering, running) = (Mutex::new(()), AtomicUsize::new(0));
    let next = || {
        let _alone = lock(&gathering);
        gather(runner, wait, || running.load(SeqCst) == 0).inspect(|_| _ = running.fetch_add(1, SeqCst))
    };
    std::thread::scope(|scope| {
        for _ in 0..UNDER_WAY {
            scope.spawn(|| {
                while let Some(requests) = next() {
                    runner.run(requests, runner.limits.threads);
                    running.fetch_sub(1, SeqCst);
                    runner.seat.ring();
                }
            });
        }
    });
}

/// Takes requests once they fill a batch, the device is `free`, or the time is up.
fn gather(runner: &Runner, wait: Duration, free: impl Fn() -> bool) -> Option<Vec<Request>> {
    let Runner { limits, seat, potential, .. } = runner;
    seat.wait(None, |backlog| backlog.requests > 0 || free())?;
    if free() {
        seat.sleep(&**potential, Duration::ZERO)?;
    } else {
        seat.wait(Some(Instant::now() + wait), |backlog| backlog.atoms >= limits.batch_atoms || free())?;
    }
    let portion = Portion::new(limits.batch_atoms, super::work(limits.batch_atoms, limits.batch_edges));
    Some(seat.take(|_, _| Some(portion)))
}
