//! Building the neighbour lists of some requests, evaluating them in batches, and answering.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mlipd_atoms::{Card, DeviceError, NeighbourList, Potential, Prediction, System};
use rayon::prelude::*;
use tokio::sync::watch;

use super::packing::pack;
use super::queue::Queue;
use super::{Checked, Limits, Reply, Request};
use crate::RequestError;

/// Atoms whose neighbour lists are worth handing to another thread.
const ATOMS_A_TASK: usize = 128;

pub(super) fn atoms<'a>(requests: impl IntoIterator<Item = &'a Request>) -> usize {
    requests.into_iter().map(|(request, _)| request.structure.atoms()).sum()
}

/// What a job needs, besides its requests.
pub(super) struct Runner {
    pub card: Arc<Card>,
    pub potential: Box<dyn Potential>,
    pub limits: Limits,
    pub device: String,
    pub queue: Queue,
    pub failed: AtomicBool,
    /// The whole server's.
    pub healthy: watch::Sender<bool>,
}

impl Runner {
    /// Whether its device is lost.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    /// Answers every request, on up to `threads` of rayon's pool.
    pub fn run(&self, requests: Vec<Request>, threads: usize) {
        let mut ready = self.prepare(requests, threads);
        loop {
            ready.retain(|(_, reply)| !reply.sender.is_closed());
            let sizes = ready.iter().map(|(system, _)| (system.structure.atoms(), system.neighbours.edges()));
            let (batch, replies): (Vec<_>, Vec<_>) = ready.drain(..pack(sizes, &self.limits)).unzip();
            if batch.is_empty() {
                return;
            }
            self.evaluate(&batch, replies, threads);
        }
    }

    fn prepare(&self, requests: Vec<Request>, threads: usize) -> Vec<(System, Reply)> {
        let (cutoff, edges) = (self.card.cutoff, self.limits.edges);
        let search = |(Checked { structure, head }, reply): Request| {
            let found = catch_unwind(|| NeighbourList::new(&structure, cutoff, edges));
            match found.map_err(|_| self.fault()).and_then(|found| Ok(found?)) {
                Ok(neighbours) => return Some((System { structure, neighbours, head }, reply)),
                Err(error) => reply.send(Err(error)),
            }
            None
        };
        if threads == 1 {
            return requests.into_iter().filter_map(search).collect();
        }
        let at_once = (requests.len() * ATOMS_A_TASK).div_ceil(atoms(&requests).max(1));
        requests.into_par_iter().with_min_len(at_once).filter_map(search).collect()
    }

    /// A batch that panics or does not fit is halved, until the structure at fault is alone.
    fn evaluate(&self, batch: &[System], mut replies: Vec<Reply>, threads: usize) {
        let error = match catch_unwind(AssertUnwindSafe(|| self.potential.evaluate(batch, threads))) {
            Ok(Ok(predictions)) => return self.answer(predictions, replies),
            Ok(Err(DeviceError::Lost(reason))) => {
                if !self.failed.swap(true, Relaxed) {
                    tracing::error!("device {} has failed, so this server is no longer healthy: {reason}", self.device);
                }
                self.healthy.send_replace(false);
                return replies.into_iter().for_each(|reply| reply.send(Err(RequestError::DeviceLost)));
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
        if let [system] = batch {
            return replies.into_iter().for_each(|reply| self.refuse(system, reply, error.clone()));
        }
        let (first, second) = batch.split_at(batch.len() / 2);
        let later = replies.split_off(first.len());
        self.evaluate(first, replies, threads);
        self.evaluate(second, later, threads);
    }

    /// What is too much for this device is offered to the others first.
    fn refuse(&self, System { structure, head, .. }: &System, reply: Reply, error: RequestError) {
        if let RequestError::Fault(_) = error {
            return reply.send(Err(error));
        }
        if let Some((_, reply)) = self.queue.hand_on((Checked { structure: structure.clone(), head: *head }, reply)) {
            reply.send(Err(error));
        }
    }

    fn answer(&self, predictions: Vec<Prediction>, replies: Vec<Reply>) {
        let count = predictions.len();
        let outcomes = predictions.into_iter().map(|prediction| match prediction.is_finite() {
            true => Ok((prediction, count)),
            false => Err(RequestError::NotFinite(self.card.name.clone())),
        });
        Reply::send_all(replies.into_iter().zip(outcomes).collect());
    }

    fn fault(&self) -> RequestError {
        RequestError::Fault(self.card.name.clone())
    }
}
