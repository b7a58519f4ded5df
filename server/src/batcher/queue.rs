//! A worker's end of its model's queue, which all its workers share.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, never, select_biased, unbounded};
use mlipd_atoms::Potential;

use super::Request;
use super::job::atoms;

/// After this long with no request, the model's working memory is freed.
pub(super) const IDLE: Duration = Duration::from_secs(2);

pub(super) struct Queue {
    shared: Receiver<Request>,
    /// Requests that were too large for another device.
    own: Receiver<Request>,
    /// The way to each worker's `own`, in a ring that ends with this one.
    ring: Vec<Sender<Request>>,
    /// The workers that have nothing to do.
    sleepers: Arc<AtomicUsize>,
}

/// What ends a wait.
pub(super) enum Event {
    Arrived(Request),
    Finished,
    TimeUp,
    /// The batcher has gone.
    Closed,
}

/// The way in, and an end for each worker.
pub(super) fn new(workers: usize) -> (Sender<Request>, Vec<Queue>) {
    let ((sender, shared), sleepers) = (unbounded(), Arc::<AtomicUsize>::default());
    let (mut ring, owns): (Vec<_>, Vec<_>) = (0..workers).map(|_| unbounded()).unzip();
    let end = |own| {
        ring.rotate_left(1);
        Queue { shared: shared.clone(), own, ring: ring.clone(), sleepers: sleepers.clone() }
    };
    (sender, owns.into_iter().map(end).collect())
}

impl Queue {
    /// Drops the requests that have been withdrawn, and takes more until there are `wanted` atoms. It leaves an equal
    /// share for each worker that sleeps.
    pub fn fill(&self, waiting: &mut VecDeque<Request>, wanted: usize) {
        let live = |(_, reply): &Request| !reply.sender.is_closed();
        waiting.retain(live);
        let share = match self.sleepers.load(Relaxed) {
            0 => usize::MAX,
            others => (waiting.len() + self.shared.len()).div_ceil(1 + others).saturating_sub(waiting.len()),
        };
        let mut held = atoms(&*waiting);
        let mut arrived = self.own.try_iter().chain(self.shared.try_iter().take(share)).filter(live);
        while held < wanted
            && let Some(request) = arrived.next()
        {
            held += request.0.structure.atoms();
            waiting.push_back(request);
        }
    }

    /// Waits for a request, or for one of the worker's batches to have `finished`.
    pub fn wait(&self, finished: &Receiver<()>, deadline: Option<Instant>) -> Event {
        let timer = deadline.map_or_else(never, crossbeam_channel::at);
        select_biased! {
            recv(finished) -> _ => Event::Finished,
            recv(self.own) -> request => request.map_or(Event::Closed, Event::Arrived),
            recv(self.shared) -> request => request.map_or(Event::Closed, Event::Arrived),
            recv(timer) -> _ => Event::TimeUp,
        }
    }

    /// Waits for a request while nothing runs, staying awake for the first `alert`.
    pub fn sleep(&self, potential: &dyn Potential, alert: Duration) -> Event {
        let start = Instant::now();
        self.sleepers.fetch_add(1, Relaxed);
        while start.elapsed() < alert && self.shared.is_empty() && self.own.is_empty() {
            std::thread::yield_now();
        }
        let mut event = self.wait(&never(), Some(start + IDLE));
        if let Event::TimeUp = event {
            potential.release();
            event = self.wait(&never(), None);
        }
        self.sleepers.fetch_sub(1, Relaxed);
        event
    }

    /// Gives a request to the next worker that is alive and has not had it. If there is none, it comes back.
    pub fn hand_on(&self, mut request: Request) -> Option<Request> {
        for worker in &self.ring[..self.ring.len() - 1 - request.1.passed] {
            request.1.passed += 1;
            request = worker.send(request).err()?.into_inner();
        }
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use mlipd_atoms::{Cell, Structure};
    use tokio::sync::{Semaphore, oneshot};

    use super::super::{Checked, Outcome, Reply};
    use super::*;

    fn request() -> (Request, oneshot::Receiver<Outcome>) {
        let structure = Structure::new(vec![1], vec![[0.0; 3]], Cell::default()).unwrap();
        let ((sender, caller), permit) = (oneshot::channel(), Arc::new(Semaphore::new(1)).try_acquire_owned().unwrap());
        let reply = Reply { sender, permit, runtime: tokio::runtime::Handle::current(), passed: 0 };
        ((Checked { structure, head: 0 }, reply), caller)
    }

    #[tokio::test]
    async fn a_burst_is_shared_with_those_that_sleep() {
        let (sender, ends) = new(3);
        let (requests, _callers): (Vec<_>, Vec<_>) = (0..10).map(|_| request()).unzip();
        requests.into_iter().for_each(|request| sender.send(request).unwrap());
        let taken = [2, 1, 0].map(|sleepers| {
            let (end, mut waiting) = (&ends[sleepers], VecDeque::new());
            end.sleepers.store(sleepers, Relaxed);
            end.fill(&mut waiting, 100);
            waiting.len()
        });
        assert_eq!(taken, [4, 3, 3]);
    }

    #[tokio::test]
    async fn a_request_goes_once_round_the_workers_that_are_alive() {
        let Ok([first, second, third, gone]) = <[Queue; 4]>::try_from(new(4).1) else { unreachable!() };
        drop(gone);
        assert!(third.hand_on(request().0).is_none());
        assert!(first.hand_on(first.own.try_recv().unwrap()).is_none());
        assert!(second.hand_on(second.own.try_recv().unwrap()).is_some());
    }
}
