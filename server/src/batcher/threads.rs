//! The worker of the CPU, which starts jobs on rayon's threads.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossbeam_channel::{never, unbounded};

use super::job::{Runner, atoms};
use super::packing::{Job, next_job};
use super::queue::{Event, IDLE};

/// After a batch the worker stays awake this long, since a simulation's next step is often that close.
const ALERT: Duration = Duration::from_millis(1);

/// Fewer atoms than this are quickest without waking the pool. It is still there if they have many edges.
const ATOMS_FOR_THE_POOL: usize = 16;

/// Returns when the batcher has gone, or the device.
pub(super) fn work(runner: &Runner) {
    let (Runner { limits, queue, potential, .. }, (finish, finished)) = (runner, unbounded());
    // Requests taken from the queue, and the atoms of each job that has a thread to itself.
    let (mut waiting, mut running) = (VecDeque::new(), Vec::<usize>::new());
    rayon::in_place_scope(|scope| {
        while !runner.has_failed() {
            let full = running.len() >= limits.threads;
            for atoms in full.then(|| finished.recv().ok()).flatten().into_iter().chain(finished.try_iter()) {
                running.swap_remove(running.iter().position(|&known| known == atoms).expect("it was started"));
            }
            queue.fill(&mut waiting, 2 * limits.batch_atoms);
            if waiting.is_empty() {
                let event = match running.is_empty() {
                    true => queue.sleep(&**potential, ALERT),
                    false => queue.wait(&never(), Some(Instant::now() + IDLE)),
                };
                match event {
                    Event::Arrived(request) => waiting.push_back(request),
                    Event::Finished | Event::TimeUp => {}
                    Event::Closed => return,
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
