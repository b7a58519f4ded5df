//! The worker of a GPU. It keeps two batches under way, so that one is packed while the device works on the other.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded, select_biased};

use super::Request;
use super::job::{Runner, atoms};
use super::packing::pack;
use super::queue::{fill, sleep};

const UNDER_WAY: usize = 2;

/// Returns when the batcher has gone, or the device. While the device is busy, a batch has up to `wait` to fill.
pub(super) fn work(runner: &Runner, queue: &Receiver<Request>, wait: Duration) {
    let ((start, started), (finish, finished)) = (bounded(UNDER_WAY), bounded(UNDER_WAY));
    std::thread::scope(|scope| {
        for _ in 0..UNDER_WAY {
            scope.spawn(|| {
                for requests in &started {
                    runner.run(requests, runner.limits.threads);
                    finish.send(()).ok();
                }
            });
        }
        Gatherer { runner, queue, finished: &finished, running: 0, waiting: VecDeque::new() }.feed(start, wait);
    });
}

struct Gatherer<'a> {
    runner: &'a Runner,
    queue: &'a Receiver<Request>,
    finished: &'a Receiver<()>,
    running: usize,
    waiting: VecDeque<Request>,
}

impl Gatherer<'_> {
    fn feed(mut self, start: Sender<Vec<Request>>, wait: Duration) {
        let limits = &self.runner.limits;
        loop {
            self.running -= self.finished.try_iter().count();
            if self.running == UNDER_WAY {
                self.running -= self.finished.recv().iter().count();
            }
            if self.runner.has_failed() {
                return;
            }
            fill(&mut self.waiting, self.queue, limits.batch_atoms);
            if self.waiting.is_empty() {
                if !self.await_request() {
                    return;
                }
                continue;
            }
            self.gather(Instant::now() + wait);
            let count = pack(self.waiting.iter().map(|(request, _)| (request.structure.atoms(), 0)), limits);
            self.running += 1;
            start.send(self.waiting.drain(..count).collect()).ok();
        }
    }

    /// Waits for a request, or for a batch to end. Returns false when the batcher has gone.
    fn await_request(&mut self) -> bool {
        let request = match self.running {
            0 => sleep(self.runner, self.queue),
            _ => select_biased! {
                recv(self.finished) -> _ => {
                    self.running -= 1;
                    return true;
                }
                recv(self.queue) -> request => request.ok(),
            },
        };
        request.map(|request| self.waiting.push_back(request)).is_some()
    }

    /// Takes requests until the batch is full, the device has nothing to do, or the time is up.
    fn gather(&mut self, deadline: Instant) {
        let (mut held, timer) = (atoms(&self.waiting), crossbeam_channel::at(deadline));
        while self.running > 0 && held < self.runner.limits.batch_atoms {
            select_biased! {
                recv(self.queue) -> request => {
                    let Ok(request) = request else { return };
                    held += request.0.structure.atoms();
                    self.waiting.push_back(request);
                }
                recv(self.finished) -> _ => self.running -= 1,
                recv(timer) -> _ => return,
            }
        }
    }
}
