//! The worker of the CPU, which starts jobs on rayon's threads.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, unbounded};

use super::Request;
use super::job::{Runner, atoms};
use super::packing::{Job, next_job};
use super::queue::{IDLE, fill, sleep};

/// After a batch the worker stays awake this long, since a simulation's next step is often that close.
const ALERT: Duration = Duration::from_millis(1);

/// Fewer atoms than this are quickest without waking the pool. It is still there if they have many edges.
const ATOMS_FOR_THE_POOL: usize = 16;

/// Returns when the batcher has gone, or the device.
pub(super) fn work(runner: &Runner, queue: &Receiver<Request>) {
    let (limits, (finish, finished)) = (&runner.limits, unbounded());
    // Requests taken from the queue, and the atoms of each job that has a thread to itself.
    let (mut waiting, mut running) = (VecDeque::new(), Vec::<usize>::new());
    rayon::in_place_scope(|scope| {
        while !runner.has_failed() {
            let full = running.len() >= limits.threads;
            for atoms in full.then(|| finished.recv().ok()).flatten().into_iter().chain(finished.try_iter()) {
                running.swap_remove(running.iter().position(|&known| known == atoms).expect("it was started"));
            }
            fill(&mut waiting, queue, 2 * limits.batch_atoms);
            if waiting.is_empty() {
                match if running.is_empty() { idle(runner, queue) } else { queue.recv_timeout(IDLE) } {
                    Err(RecvTimeoutError::Disconnected) => return,
                    request => waiting.extend(request),
                }
                continue;
            }
            let sizes: Vec<_> = waiting.iter().map(|(request, _)| request.structure.atoms()).collect();
            let Job { count, apart } = next_job(&sizes, running.iter().sum(), limits);
            let requests: Vec<_> = waiting.drain(..count).collect();
            let (atoms, finish) = (atoms(&requests), &finish);
            if apart {
                running.push(atoms);
                scope.spawn(move |_| {
                    runner.run(requests, 1);
                    finish.send(atoms).ok();
                });
            } else if atoms < ATOMS_FOR_THE_POOL {
                runner.run(requests, limits.threads);
            } else {
                rayon::scope(|_| runner.run(requests, limits.threads));
            }
        }
    });
}

/// Waits for a request while nothing runs.
fn idle(runner: &Runner, queue: &Receiver<Request>) -> Result<Request, RecvTimeoutError> {
    let start = Instant::now();
    while start.elapsed() < ALERT {
        if let Ok(request) = queue.try_recv() {
            return Ok(request);
        }
        std::thread::yield_now();
    }
    sleep(runner, queue).ok_or(RecvTimeoutError::Disconnected)
}
