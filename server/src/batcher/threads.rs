//! The CPU's worker for small structures, which starts jobs on rayon's global pool.
//!
//! The pool runs jobs in the order that they come, and each is short. So models take turns at it, and a request whose
//! turn has come waits for little more than one job.

use std::sync::Mutex;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use super::Request;
use super::job::Runner;
use super::packing::{Portion, share_apart};
use super::queue::IDLE;
use crate::lock;

/// After a batch the worker stays awake this long, since a simulation's next step is often that close.
const ALERT: Duration = Duration::from_millis(1);

/// Fewer atoms than this are quickest without waking the pool. It is still there if they have many edges.
const ATOMS_FOR_THE_POOL: usize = 16;

/// Times the mean size of those that wait.
const STANDS_OUT: usize = 4;

/// The work that one thread has lately done in a second, once that is known.
#[derive(Default)]
struct Speed(Option<f64>);

impl Speed {
    fn learn(&mut self, work: usize, threads: usize, time: Duration) {
        let found = work as f64 / (threads as f64 * time.as_secs_f64()).max(1e-9);
        self.0 = Some(self.0.map_or(found, |known| known + (found - known) / 4.0));
    }

    fn work_in(&self, threads: usize, time: Duration) -> usize {
        self.0.map_or(usize::MAX, |speed| (speed * threads as f64 * time.as_secs_f64()) as usize)
    }
}

/// What a worker's jobs share.
struct Jobs<'a> {
    runner: &'a Runner,
    longest: Duration,
    /// The atoms of the batches that have a thread to themselves, and the speed.
    load: Mutex<(usize, Speed)>,
}

/// The atoms and the work.
fn sums(requests: &[Request]) -> (usize, usize) {
    (requests.iter().map(Request::atoms).sum(), requests.iter().map(|request| request.checked.work).sum())
}

impl Jobs<'_> {
    /// The next batch, and whether it is for one thread. A job that has some time `left` takes no other kind.
    fn take(&self, left: Option<Duration>) -> (Vec<Request>, bool) {
        let (Runner { limits, seat, .. }, (running, speed)) = (self.runner, &mut *lock(&self.load));
        let mut share = None;
        let requests = seat.take(|backlog, next| {
            // A crystal among a bulk job's molecules would otherwise take twice its time, on one thread.
            let stands_out = next.checked.work > speed.work_in(1, self.longest)
                && next.atoms() * backlog.requests > STANDS_OUT * backlog.atoms;
            share = share_apart(*running + backlog.atoms, next.atoms(), limits).filter(|_| !stands_out);
            let all = left.is_none().then_some((limits.batch_atoms, limits.threads));
            let (atoms, threads) = share.map(|atoms| (atoms, 1)).or(all)?;
            Some(Portion::new(atoms, speed.work_in(threads, left.unwrap_or(self.longest))))
        });
        *running += share.map_or(0, |_| sums(&requests).0);
        (requests, share.is_some())
    }

    /// Goes on with further batches while the job stays short. Asking the worker for each would wake two threads.
    fn run_apart(&self, mut requests: Vec<Request>) {
        let start = Instant::now();
        while !requests.is_empty() {
            let ((atoms, work), time) = (sums(&requests), self.runner.run(requests, 1));
            let mut load = lock(&self.load);
            load.0 -= atoms;
            load.1.learn(work, 1, time);
            drop(load);
            let left = self.longest.saturating_sub(start.elapsed());
            if left <= time {
                return;
            }
            // With every core busy, the network's thread would be slow to send the answers.
            std::thread::yield_now();
            requests = self.take(Some(left)).0;
        }
    }

    fn run_together(&self, requests: Vec<Request>) {
        let (runner, (atoms, work)) = (self.runner, sums(&requests));
        let (threads, time) = match atoms {
            0 => return,
            1..ATOMS_FOR_THE_POOL => (1, runner.run(requests, runner.limits.threads)),
            _ => (runner.limits.threads, rayon::scope(|_| runner.run(requests, runner.limits.threads))),
        };
        lock(&self.load).1.learn(work, threads, time);
    }
}

/// Returns when the batcher has gone, or the device. A job of several structures should take at most `longest`.
pub(super) fn work(runner: &Runner, longest: Duration) -> Option<()> {
    let (Runner { limits, seat, potential, .. }, (finish, finished)) = (runner, channel());
    let (jobs, finish, mut under_way) = (&Jobs { runner, longest, load: Mutex::default() }, &finish, 0);
    rayon::in_place_scope(|scope| {
        loop {
            let full = under_way >= limits.threads;
            under_way -= full.then(|| finished.recv().ok()).flatten().into_iter().chain(finished.try_iter()).count();
            if under_way == 0 {
                seat.sleep(&**potential, ALERT)?;
            } else {
                seat.wait(Some(Instant::now() + IDLE), |backlog| backlog.requests > 0)?;
            }
            match jobs.take(None) {
                (requests, false) => jobs.run_together(requests),
                (requests, true) => {
                    under_way += 1;
                    scope.spawn(move |_| {
                        jobs.run_apart(requests);
                        _ = finish.send(());
                    });
                }
            }
        }
    })
}
