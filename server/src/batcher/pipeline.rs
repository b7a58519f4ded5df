//! The worker of a GPU. It keeps two batches under way, so that one is packed while the device works on the other.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::Request;
use super::job::{Runner, atoms};
use super::packing::pack;
use super::queue::Event;

const UNDER_WAY: usize = 2;

/// Returns when the batcher has gone, or the device. While the device is busy, a batch has up to `wait` to fill.
pub(super) fn work(runner: &Runner, wait: Duration) {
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
        Gatherer { runner, finished: &finished, running: 0, waiting: VecDeque::new() }.feed(start, wait);
    });
}

struct Gatherer<'a> {
    runner: &'a Runner,
    finished: &'a Receiver<()>,
    running: usize,
    waiting: VecDeque<Request>,
}

impl Gatherer<'_> {
    fn feed(mut self, start: Sender<Vec<Request>>, wait: Duration) {
        let Runner { limits, queue, potential, .. } = self.runner;
        loop {
            self.running -= self.finished.try_iter().count();
            if self.running == UNDER_WAY {
                self.running -= self.finished.recv().iter().count();
            }
            if self.runner.has_failed() {
                return;
            }
            queue.fill(&mut self.waiting, limits.batch_atoms);
            if self.waiting.is_empty() {
                match if self.running == 0 {
                    queue.sleep(&**potential, Duration::ZERO)
                } else {
                    queue.wait(self.finished, None)
                } {
                    Event::Arrived(request) => self.waiting.push_back(request),
                    Event::Finished => self.running -= 1,
                    Event::TimeUp | Event::Closed => return,
                }
                continue;
            }
            self.gather(Instant::now() + wait);
            let count = pack(self.waiting.iter().map(|(request, _)| (request.structure.atoms(), 0)), limits);
            self.running += 1;
            start.send(self.waiting.drain(..count).collect()).ok();
        }
    }

    /// Takes requests until the batch is full, the device has nothing to do, or the time is up.
    fn gather(&mut self, deadline: Instant) {
        let (Runner { limits, queue, .. }, mut held) = (self.runner, atoms(&self.waiting));
        while self.running > 0 && held < limits.batch_atoms {
            match queue.wait(self.finished, Some(deadline)) {
                Event::Arrived(request) => {
                    held += request.0.structure.atoms();
                    self.waiting.push_back(request);
                }
                Event::Finished => self.running -= 1,
                Event::TimeUp | Event::Closed => return,
            }
        }
    }
}
