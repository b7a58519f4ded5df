//! A model's queue, which all its workers share. A request stays in it until a worker is free to start it.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use mlipd_atoms::Potential;

use super::fair::Ticket;
use super::line::{Backlog, Line};
use super::packing::Portion;
use super::{Request, Size};
use crate::{Party, lock};

/// After this long with no request, a worker's memory is freed.
pub(super) const IDLE: Duration = Duration::from_secs(2);

pub(super) struct Queue {
    state: Mutex<State>,
    /// For each worker.
    bells: Vec<Condvar>,
    /// Counts the requests that have come, for a worker that stays awake.
    arrivals: AtomicUsize,
}

struct State {
    /// By [`Size`].
    lines: [Line; 3],
    workers: Vec<Worker>,
}

struct Worker {
    sizes: RangeInclusive<Size>,
    /// Requests that were too large for another worker.
    handed: VecDeque<Request>,
    /// It took one of those last, so its own lines come next.
    took_handed: bool,
    /// Which of its lines it looks at first.
    turn: usize,
    alive: bool,
    /// It has nothing under way.
    idle: bool,
    /// It waits for its bell.
    listening: bool,
}

impl Worker {
    fn takes(&self, size: Size) -> bool {
        self.alive && self.sizes.contains(&size)
    }

    fn handed(&self) -> Backlog {
        Backlog { requests: self.handed.len(), atoms: self.handed.iter().map(Request::atoms).sum() }
    }
}

impl State {
    fn backlog(&self, worker: usize) -> Backlog {
        let worker = &self.workers[worker];
        let sizes = Size::ALL.into_iter().filter(|&size| worker.takes(size));
        sizes.map(|size| self.lines[size as usize].backlog).fold(worker.handed(), Backlog::and)
    }
}

impl Queue {
    /// For workers that each take some sizes.
    pub fn new(sizes: impl Iterator<Item = RangeInclusive<Size>>) -> Arc<Self> {
        let worker = |sizes| Worker {
            sizes,
            handed: VecDeque::new(),
            took_handed: false,
            turn: 0,
            alive: true,
            idle: false,
            listening: false,
        };
        let workers: Vec<_> = sizes.map(worker).collect();
        let bells = workers.iter().map(|_| Condvar::new()).collect();
        Arc::new(Self { state: Mutex::new(State { lines: Default::default(), workers }), bells, arrivals: 0.into() })
    }

    /// The request is dropped if no worker is left to take it.
    pub fn push(&self, party: Party, request: Request) -> Option<Ticket> {
        let (mut state, size) = (lock(&self.state), request.checked.size);
        state.workers.iter().find(|worker| worker.takes(size))?;
        let ticket = state.lines[size as usize].push(party, request);
        self.arrivals.fetch_add(1, Relaxed);
        for (worker, bell) in state.workers.iter_mut().zip(&self.bells) {
            if worker.takes(size) && std::mem::take(&mut worker.listening) {
                bell.notify_all();
            }
        }
        Some(ticket)
    }

    pub fn withdraw(&self, size: Size, ticket: Ticket) {
        let mut state = lock(&self.state);
        let withdrawn = state.lines[size as usize].withdraw(ticket);
        if withdrawn.is_none() {
            state
                .workers
                .iter_mut()
                .for_each(|worker| worker.handed.retain(|request| !request.reply.sender.is_closed()));
        }
        // The request is freed without the lock.
        drop(state);
    }

    pub fn expected_wait(&self, size: Size, party: Party, work: usize) -> Option<Duration> {
        lock(&self.state).lines[size as usize].wait(party, work)
    }

    pub fn backlog(&self) -> Backlog {
        let State { lines, workers } = &*lock(&self.state);
        let all = lines.iter().map(|line| line.backlog).chain(workers.iter().map(Worker::handed));
        all.fold(Backlog::default(), Backlog::and)
    }

    /// Ends every worker.
    pub fn close(&self) {
        (0..self.bells.len()).for_each(|worker| _ = self.dismiss(worker));
    }

    /// Drops what only that worker could take. False if it was dismissed before.
    fn dismiss(&self, worker: usize) -> bool {
        let State { lines, workers } = &mut *lock(&self.state);
        let was_alive = std::mem::take(&mut workers[worker].alive);
        workers[worker].handed.clear();
        for size in Size::ALL.into_iter().filter(|&size| !workers.iter().any(|worker| worker.takes(size))) {
            lines[size as usize].take(|_| true);
        }
        self.bells[worker].notify_all();
        was_alive
    }
}

/// One worker's end of the queue.
pub(super) struct Seat {
    pub queue: Arc<Queue>,
    pub worker: usize,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Seat {
    /// Waits until its backlog is `enough` or the time is up, and says which. None tells the worker to end.
    pub fn wait(&self, deadline: Option<Instant>, enough: impl Fn(Backlog) -> bool) -> Option<bool> {
        let (mut state, bell) = (lock(&self.queue.state), &self.queue.bells[self.worker]);
        while state.workers[self.worker].alive {
            let (done, now) = (enough(state.backlog(self.worker)), Instant::now());
            if done || deadline.is_some_and(|deadline| deadline <= now) {
                return Some(done);
            }
            state.workers[self.worker].listening = true;
            state = match deadline {
                Some(deadline) => bell.wait_timeout(state, deadline - now).unwrap_or_else(PoisonError::into_inner).0,
                None => bell.wait(state).unwrap_or_else(PoisonError::into_inner),
            };
        }
        None
    }

    /// Has `wait` ask again.
    pub fn ring(&self) {
        let _state = lock(&self.queue.state);
        self.queue.bells[self.worker].notify_all();
    }

    /// Waits for a request while nothing runs, staying awake for the first `alert`. None tells the worker to end.
    pub fn sleep(&self, potential: &dyn Potential, alert: Duration) -> Option<()> {
        self.sleep_with(alert, || potential.release())
    }

    /// As `sleep`, for a worker with its own way to `release` its memory.
    pub fn sleep_with(&self, alert: Duration, release: impl FnOnce()) -> Option<()> {
        let (start, seen, any) = (Instant::now(), self.queue.arrivals.load(Relaxed), |b: Backlog| b.requests > 0);
        lock(&self.queue.state).workers[self.worker].idle = true;
        if self.wait(Some(start), any)? {
            return Some(());
        }
        while start.elapsed() < alert && self.queue.arrivals.load(Relaxed) == seen {
            std::thread::yield_now();
        }
        if !self.wait(Some(start + IDLE), any)? {
            mlipd_physics::terms::release();
            release();
            self.wait(None, any)?;
        }
        Some(())
    }

    /// Takes any `portion` chosen for the backlog and the next request. It leaves an equal share for each idle worker.
    pub fn take(&self, portion: impl FnOnce(Backlog, &Request) -> Option<Portion>) -> Vec<Request> {
        let State { lines, workers } = &mut *lock(&self.queue.state);
        let own = &mut workers[self.worker];
        own.idle = false;
        let mut sizes = Size::ALL.into_iter().cycle().skip(own.turn).take(Size::ALL.len());
        let next =
            sizes.find_map(|size| lines[size as usize].peek().filter(|_| own.takes(size)).map(|next| (size, next)));
        if let Some(handed) = own.handed.front().filter(|_| next.is_none() || !own.took_handed) {
            let wanted = portion(own.handed(), handed).is_some();
            own.took_handed |= wanted;
            return own.handed.drain(..usize::from(wanted)).collect();
        }
        let Some((size, next)) = next else { return Vec::new() };
        let (backlog, idle) =
            (lines[size as usize].backlog, workers.iter().filter(|w| w.idle && w.takes(size)).count());
        let Some(mut portion) = portion(backlog, next) else { return Vec::new() };
        let mut left = backlog.requests.div_ceil(1 + idle);
        let own = &mut workers[self.worker];
        (own.turn, own.took_handed) = (size as usize + 1, false);
        lines[size as usize].take(|request| {
            let wanted = left > 0 && portion.add(request.atoms(), request.checked.work);
            left -= usize::from(wanted);
            wanted
        })
    }

    /// Gives a request to a worker that has not had it, and is not for smaller ones. If there is none, it comes back.
    pub fn hand_on(&self, mut request: Request) -> Option<Request> {
        request.reply.passed.push(self.worker);
        let workers = &mut lock(&self.queue.state).workers;
        let suits = |index: &usize| {
            let Worker { alive, sizes, .. } = &workers[*index];
            *alive && *sizes.end() >= request.checked.size && !request.reply.passed.contains(index)
        };
        let Some(next) = (0..workers.len()).find(suits) else { return Some(request) };
        workers[next].handed.push_back(request);
        self.queue.bells[next].notify_all();
        None
    }

    /// Takes no more. False if it had left before.
    pub fn leave(&self) -> bool {
        self.queue.dismiss(self.worker)
    }
}

#[cfg(test)]
mod tests {
    use mlipd_atoms::{Cell, Structure};

    use super::super::{Checked, Reply};
    use super::*;

    fn request(size: Size) -> Request {
        let structure = Structure::new(vec![1], vec![[0.0; 3]], Cell::default()).unwrap();
        Request { checked: Checked { question: structure.into(), work: 1, size, quota: 1 }, reply: Reply::new(None).0 }
    }

    fn seats<const N: usize>(sizes: [RangeInclusive<Size>; N]) -> [Seat; N] {
        let queue = Queue::new(sizes.into_iter());
        std::array::from_fn(|worker| Seat { queue: queue.clone(), worker })
    }

    fn all(seat: &Seat) -> Vec<Request> {
        seat.take(|_, _| Some(Portion::new(usize::MAX, usize::MAX)))
    }

    const ANY: RangeInclusive<Size> = Size::ANY;

    #[tokio::test]
    async fn a_burst_is_shared_with_those_that_are_idle() {
        let seats = seats([ANY; 3]);
        (0..10).for_each(|_| _ = seats[0].queue.push(Party::new(()), request(Size::Small)));
        lock(&seats[0].queue.state).workers.iter_mut().for_each(|worker| worker.idle = true);
        assert_eq!(seats.each_ref().map(|seat| all(seat).len()), [4, 3, 3]);
    }

    #[tokio::test]
    async fn a_request_goes_once_to_each_worker_that_is_alive_and_large_enough() {
        let [first, gone, small, second, third] = seats([ANY, ANY, Size::Small..=Size::Small, ANY, ANY]);
        drop(gone);
        assert!(third.hand_on(request(Size::Medium)).is_none());
        assert!(first.hand_on(all(&first).remove(0)).is_none());
        assert!(second.hand_on(all(&second).remove(0)).is_some());
        assert!(all(&small).is_empty());
    }

    #[tokio::test]
    async fn what_is_handed_on_takes_turns_with_the_line() {
        let [medium, large] = seats([Size::Medium..=Size::Medium, Size::Large..=Size::Large]);
        (0..3).for_each(|_| _ = medium.hand_on(request(Size::Medium)));
        large.queue.push(Party::new(()), request(Size::Large));
        assert_eq!(large.queue.backlog().requests, 4);
        let taken = [(); 4].map(|()| {
            assert!(large.take(|_, _| None).is_empty(), "what is declined stays, and keeps its turn");
            all(&large)[0].checked.size
        });
        assert_eq!(taken, [Size::Medium, Size::Large, Size::Medium, Size::Medium]);
    }
}
