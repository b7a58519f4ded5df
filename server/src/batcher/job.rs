//! Building the neighbour lists of some requests, evaluating them in batches, and answering.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mlipd_atoms::{Card, DeviceError, NeighbourError, NeighbourList, Potential, Prediction, Structure, System};
use rayon::prelude::*;
use tokio::sync::watch;

use super::packing::Portion;
use super::queue::Seat;
use super::{Answer, Checked, Limits, Reply, Request, Room, Size, work};
use crate::RequestError;
use crate::telemetry::BatchMetrics;

/// Atoms whose neighbour lists are worth handing to another thread.
const ATOMS_A_TASK: usize = 128;

/// What a job needs, besides its requests.
pub(super) struct Runner {
    pub card: Arc<Card>,
    pub potential: Arc<dyn Potential>,
    pub limits: Limits,
    pub room: Room,
    pub device: String,
    pub seat: Seat,
    pub metrics: BatchMetrics,
    /// The whole server's.
    pub healthy: watch::Sender<bool>,
}

/// What is kept of a request once its structure is in a batch.
struct Started {
    reply: Reply,
    size: Size,
    waited: Duration,
}

impl Runner {
    /// Answers every request, on up to `threads` of rayon's pool, and says how long that took.
    pub fn run(&self, requests: Vec<Request>, threads: usize) -> Duration {
        let start = Instant::now();
        let mut ready = self.prepare(requests, threads);
        loop {
            ready.retain(|(_, started)| !started.reply.sender.is_closed());
            let mut portion = Portion::new(self.limits.batch_atoms, self.limits.batch_edges);
            let fitting = ready.iter().take_while(|(s, _)| portion.add(s.structure.atoms(), s.neighbours.edges()));
            let (batch, started): (Vec<_>, Vec<_>) = ready.drain(..fitting.count()).unzip();
            if batch.is_empty() {
                return start.elapsed();
            }
            self.evaluate(&batch, started, threads);
        }
    }

    fn prepare(&self, requests: Vec<Request>, threads: usize) -> Vec<(System, Started)> {
        let now = Instant::now();
        let prepare = |Request { checked, reply }| {
            let found = match reply.deadline {
                Some(deadline) if deadline <= now => Err(RequestError::Deadline),
                _ => self.search(&checked.structure),
            };
            match found {
                Ok(neighbours) => {
                    let (Checked { structure, head, size, .. }, waited) = (checked, now - reply.queued);
                    return Some((System { structure, neighbours, head }, Started { reply, size, waited }));
                }
                Err(error) => self.refuse(Request { checked, reply }, error),
            }
            None
        };
        if threads == 1 {
            return requests.into_iter().filter_map(prepare).collect();
        }
        let atoms: usize = requests.iter().map(Request::atoms).sum();
        let at_once = (requests.len() * ATOMS_A_TASK).div_ceil(atoms.max(1));
        requests.into_par_iter().with_min_len(at_once).filter_map(prepare).collect()
    }

    /// It stops at the edges that this worker has memory for.
    fn search(&self, structure: &Structure) -> Result<NeighbourList, RequestError> {
        let (atoms, cutoff, limit) = (structure.atoms(), self.card.cutoff, self.limits.edges);
        let fitting = self.room.edges(atoms).ok_or_else(|| self.room.exceeded(atoms))?;
        match catch_unwind(|| NeighbourList::new(structure, cutoff, limit.min(fitting))).map_err(|_| self.fault())? {
            Err(NeighbourError::TooManyEdges { .. }) if fitting < limit => Err(self.room.exceeded(atoms)),
            found => Ok(found?),
        }
    }

    /// A batch that panics or does not fit is halved, until the structure at fault is alone.
    fn evaluate(&self, batch: &[System], mut started: Vec<Started>, threads: usize) {
        let start = Instant::now();
        let error = match catch_unwind(AssertUnwindSafe(|| self.potential.evaluate(batch, threads))) {
            Ok(Ok(predictions)) => {
                self.metrics.record(batch.len(), self.fill(batch, threads), start.elapsed());
                return self.answer(predictions, started);
            }
            Ok(Err(DeviceError::Lost(reason))) => {
                self.healthy.send_replace(false);
                if self.seat.leave() {
                    tracing::error!("device {} has failed, so this server is no longer healthy: {reason}", self.device);
                }
                return started.into_iter().for_each(|started| started.reply.send(Err(RequestError::DeviceLost)));
            }
            Ok(Err(DeviceError::OutOfMemory)) => {
                tracing::debug!(device = self.device, structures = batch.len(), "out of memory");
                RequestError::OutOfMemory { atoms: batch[0].structure.atoms(), device: self.device.clone() }
            }
            Ok(Err(error @ DeviceError::TooDense { .. })) => {
                RequestError::Beyond { device: self.device.clone(), error }
            }
            Err(_) => self.fault(),
        };
        if let [System { structure, neighbours, head }] = batch {
            let (Started { reply, size, .. }, work) = (started.remove(0), work(structure.atoms(), neighbours.edges()));
            let checked = Checked { structure: structure.clone(), head: *head, work, size };
            return self.refuse(Request { checked, reply }, error);
        }
        let (first, second) = batch.split_at(batch.len() / 2);
        let later = started.split_off(first.len());
        self.evaluate(first, started, threads);
        self.evaluate(second, later, threads);
    }

    /// The share that a batch takes of the budget of its threads.
    fn fill(&self, batch: &[System], threads: usize) -> f64 {
        let atoms = batch.iter().map(|system| system.structure.atoms()).sum::<usize>() as f64;
        let edges = batch.iter().map(|system| system.neighbours.edges()).sum::<usize>() as f64;
        let fill = (atoms / self.limits.batch_atoms as f64).max(edges / self.limits.batch_edges as f64);
        (fill * self.limits.threads as f64 / threads as f64).min(1.0)
    }

    /// What is too much for this worker is offered to the others first.
    fn refuse(&self, request: Request, error: RequestError) {
        use RequestError::{Beyond, OutOfMemory, OverMemory};
        let left = match error {
            Beyond { .. } | OutOfMemory { .. } | OverMemory { .. } => self.seat.hand_on(request),
            _ => Some(request),
        };
        if let Some(request) = left {
            request.reply.send(Err(error));
        }
    }

    fn answer(&self, predictions: Vec<Prediction>, started: Vec<Started>) {
        let batch_size = predictions.len();
        let outcome = |(prediction, Started { reply, waited, .. }): (Prediction, _)| match prediction.is_finite() {
            true => (reply, Ok(Answer { prediction, batch_size, waited })),
            false => (reply, Err(RequestError::NotFinite(self.card.name.clone()))),
        };
        Reply::send_all(predictions.into_iter().zip(started).map(outcome).collect());
    }

    fn fault(&self) -> RequestError {
        RequestError::Fault(self.card.name.clone())
    }
}
