//! The thread that builds neighbour lists, forms batches and runs one model.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use mlipd_atoms::{Card, NeighbourList, Potential, System};
use rayon::prelude::*;

use super::packing::pack;
use super::{Checked, Limits, Reply};
use crate::RequestError;

/// After a batch the worker stays awake this long, since a simulation's next step is often that close.
const ALERT: Duration = Duration::from_millis(1);

/// A busy worker leaves the pool this often, so that other models get their turn.
const TURN: Duration = Duration::from_millis(20);

/// After this long with no request, the model's working memory is freed.
const IDLE: Duration = Duration::from_secs(2);

/// Atoms whose neighbour lists are worth handing to another thread.
const ATOMS_A_TASK: usize = 128;

/// Fewer atoms than this are seldom worth a second thread.
const ATOMS_FOR_THE_POOL: usize = 16;

fn atoms(requests: &[(Checked, Reply)]) -> usize {
    requests.iter().map(|(request, _)| request.structure.atoms()).sum()
}

pub(super) struct Worker {
    card: Arc<Card>,
    potential: Box<dyn Potential>,
    limits: Limits,
    queue: Receiver<(Checked, Reply)>,
    /// Those with a neighbour list, in the order of their arrival.
    ready: VecDeque<(System, Reply)>,
}

impl Worker {
    pub fn new(
        card: Arc<Card>,
        potential: Box<dyn Potential>,
        limits: Limits,
        queue: Receiver<(Checked, Reply)>,
    ) -> Self {
        Self { card, potential, limits, queue, ready: VecDeque::new() }
    }

    pub fn run(mut self) {
        while let Some(first) = if self.ready.is_empty() { self.wait().map(Some) } else { Some(None) } {
            let requests = self.take(first);
            // Little work is quickest here. Otherwise, staying in the pool spares waking its threads at each stage.
            if self.ready.is_empty() && atoms(&requests) < ATOMS_FOR_THE_POOL {
                self.step(requests);
            } else {
                rayon::scope(|_| self.take_turn(requests));
            }
        }
    }

    fn take_turn(&mut self, requests: Vec<(Checked, Reply)>) {
        let start = Instant::now();
        self.step(requests);
        while start.elapsed() < TURN {
            let requests = self.take(None);
            if requests.is_empty() && self.ready.is_empty() {
                return;
            }
            self.step(requests);
        }
    }

    fn step(&mut self, requests: Vec<(Checked, Reply)>) {
        self.prepare(requests);
        self.ready.retain(|(_, reply)| !reply.sender.is_closed());
        let sizes = self.ready.iter().map(|(system, _)| (system.structure.atoms(), system.neighbours.edges()));
        let (batch, replies): (Vec<_>, Vec<_>) = self.ready.drain(..pack(sizes, &self.limits)).unzip();
        if !batch.is_empty() {
            self.evaluate(&batch, replies);
        }
    }

    /// Waits for a request, unless the batcher has gone.
    fn wait(&mut self) -> Option<(Checked, Reply)> {
        let start = Instant::now();
        while start.elapsed() < ALERT {
            if let Ok(request) = self.queue.try_recv() {
                return Some(request);
            }
            std::thread::yield_now();
        }
        self.queue.recv_timeout(IDLE).ok().or_else(|| {
            self.potential.release();
            self.queue.recv().ok()
        })
    }

    /// Up to a batch of what waits.
    fn take(&mut self, first: Option<(Checked, Reply)>) -> Vec<(Checked, Reply)> {
        let mut requests = Vec::from_iter(first);
        let mut held = atoms(&requests) + self.ready.iter().map(|(system, _)| system.structure.atoms()).sum::<usize>();
        while held < self.limits.batch_atoms
            && let Ok(request) = self.queue.try_recv()
        {
            held += request.0.structure.atoms();
            requests.push(request);
        }
        requests.retain(|(_, reply)| !reply.sender.is_closed());
        requests
    }

    fn prepare(&mut self, requests: Vec<(Checked, Reply)>) {
        let (card, edges) = (&self.card, self.limits.edges);
        let at_once = (requests.len() * ATOMS_A_TASK).div_ceil(atoms(&requests).max(1));
        let search = |(request, _): &(Checked, Reply)| {
            let found = catch_unwind(|| NeighbourList::new(&request.structure, card.cutoff, edges));
            Ok(found.map_err(|_| RequestError::Fault(card.name.clone()))??)
        };
        let lists: Vec<Result<_, RequestError>> = requests.par_iter().with_min_len(at_once).map(search).collect();
        for ((Checked { structure, head }, reply), list) in requests.into_iter().zip(lists) {
            match list {
                Ok(neighbours) => self.ready.push_back((System { structure, neighbours, head }, reply)),
                Err(error) => reply.send(Err(error)),
            }
        }
    }

    fn evaluate(&mut self, batch: &[System], replies: Vec<Reply>) {
        let Ok(predictions) = catch_unwind(AssertUnwindSafe(|| self.potential.evaluate(batch))) else {
            // The working memory is all that a panic can leave half written.
            self.potential.release();
            for (system, reply) in batch.chunks(1).zip(replies) {
                match batch.len() {
                    1 => reply.send(Err(RequestError::Fault(self.card.name.clone()))),
                    _ => self.evaluate(system, vec![reply]),
                }
            }
            return;
        };
        let outcomes = predictions.into_iter().map(|prediction| match prediction.is_finite() {
            true => Ok((prediction, batch.len())),
            false => Err(RequestError::NotFinite(self.card.name.clone())),
        });
        Reply::send_all(replies.into_iter().zip(outcomes).collect());
    }
}
