//! The waiting requests of one size, and how fast they go.

use std::time::{Duration, Instant};

use super::Request;
use super::fair::{Fair, Ticket};
use crate::Party;

/// What is waiting.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Backlog {
    pub requests: usize,
    pub atoms: usize,
}

impl Backlog {
    pub(crate) fn and(self, other: Self) -> Self {
        Self { requests: self.requests + other.requests, atoms: self.atoms + other.atoms }
    }
}

#[derive(Default)]
pub(super) struct Line {
    fair: Fair<Request>,
    pub backlog: Backlog,
    /// Of late, while there was a backlog: the work that was taken, and the time until the next was.
    drained: (f64, Duration),
    /// When work was last taken and how much, if some was left.
    taken: Option<(Instant, usize)>,
}

impl Line {
    pub fn push(&mut self, party: Party, request: Request) -> Ticket {
        self.backlog = self.backlog.and(Backlog { requests: 1, atoms: request.atoms() });
        self.fair.push(party, request.checked.work as u64, request)
    }

    pub fn peek(&self) -> Option<&Request> {
        self.fair.peek()
    }

    /// Takes requests in their turn for as long as they are `wanted`.
    pub fn take(&mut self, mut wanted: impl FnMut(&Request) -> bool) -> Vec<Request> {
        /// What is left of the past at each batch.
        const FADE: f64 = 0.97;
        let requests: Vec<_> = std::iter::from_fn(|| self.fair.pop_if(&mut wanted)).collect();
        let now = Instant::now();
        if let Some((then, work)) = self.taken {
            self.drained = (self.drained.0 * FADE + work as f64, self.drained.1.mul_f64(FADE) + (now - then));
        }
        self.taken = Some((now, requests.iter().map(|request| request.checked.work).sum()));
        requests.iter().for_each(|request| self.forget(request));
        requests
    }

    pub fn withdraw(&mut self, ticket: Ticket) -> Option<Request> {
        self.fair.withdraw(ticket).inspect(|request| self.forget(request))
    }

    /// About how long a new request would wait, once the line has been busy for long enough to tell.
    pub fn wait(&self, party: Party, work: usize) -> Option<Duration> {
        let (done, time) = self.drained;
        let seconds = time.as_secs_f64() * self.fair.ahead(party, work as u64) as f64 / done;
        Duration::try_from_secs_f64(seconds).ok().filter(|_| time > Duration::from_millis(20))
    }

    fn forget(&mut self, request: &Request) {
        self.backlog = Backlog { requests: self.backlog.requests - 1, atoms: self.backlog.atoms - request.atoms() };
        self.taken.take_if(|_| self.backlog.requests == 0);
    }
}
