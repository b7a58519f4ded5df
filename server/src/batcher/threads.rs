//! The CPU's worker for small structures, which starts jobs on rayon's global pool.
//!
//! The pool runs jobs in the order that they come, and each is short. So models take turns at it, and a request whose
//! turn has come waits for little more than one job.

use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use super::Request;
use super::job::Runner;
use super::packing::{Portion, share_apart};
use super::queue::IDLE;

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

/// Returns when the batcher has gone, or the device. A job of several structures should take at most `longest`.
pub(super) fn work(runner: &Runner, longest: Duration) -> Option<()> {
    let (Runner { limits, seat, potential, .. }, (finish, finished)) = (runner, channel());
    // The jobs that have a thread to themselves, and their atoms.
    let (mut jobs, mut running, mut speed) = (0, 0, Speed::default());
    rayon::in_place_scope(|scope| {
        loop {
            let full = jobs >= limits.threads;
            let ended = full.then(|| finished.recv().ok()).flatten().into_iter().chain(finished.try_iter());
            for (atoms, work, time) in ended {
                (jobs, running) = (jobs - 1, running - atoms);
                speed.learn(work, 1, time);
            }
            if jobs == 0 {
                seat.sleep(&**potential, ALERT)?;
            } else {
                seat.wait(Some(Instant::now() + IDLE), |backlog| backlog.requests > 0)?;
            }
            let mut share = None;
            let requests = seat.take(|backlog, next| {
                // A crystal among a bulk job's molecules would otherwise take twice its time, on one thread.
                let stands_out = next.checked.work > speed.work_in(1, longest)
                    && next.atoms() * backlog.requests > STANDS_OUT * backlog.atoms;
                share = share_apart(running + backlog.atoms, next.atoms(), limits).filter(|_| !stands_out);
                let (atoms, threads) = share.map_or((limits.batch_atoms, limits.threads), |atoms| (atoms, 1));
                Portion::new(atoms, speed.work_in(threads, longest))
            });
            let atoms: usize = requests.iter().map(Request::atoms).sum();
            let (work, finish) = (requests.iter().map(|request| request.checked.work).sum(), &finish);
            if share.is_some() {
                (jobs, running) = (jobs + 1, running + atoms);
                scope.spawn(move |_| _ = finish.send((atoms, work, runner.run(requests, 1))));
            } else if atoms >= ATOMS_FOR_THE_POOL {
                speed.learn(work, limits.threads, rayon::scope(|_| runner.run(requests, limits.threads)));
            } else if atoms > 0 {
                speed.learn(work, 1, runner.run(requests, limits.threads));
            }
        }
    })
}
