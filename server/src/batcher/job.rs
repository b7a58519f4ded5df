//! Building the neighbour lists of some requests, evaluating them in batches, and answering.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use mlipd_atoms::{Card, NeighbourList, Potential, System};
use rayon::prelude::*;

use super::packing::pack;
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
}

impl Runner {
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

    fn evaluate(&self, batch: &[System], replies: Vec<Reply>, threads: usize) {
        let Ok(predictions) = catch_unwind(AssertUnwindSafe(|| self.potential.evaluate(batch, threads))) else {
            for (system, reply) in batch.chunks(1).zip(replies) {
                match batch.len() {
                    1 => reply.send(Err(self.fault())),
                    _ => self.evaluate(system, vec![reply], threads),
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

    fn fault(&self) -> RequestError {
        RequestError::Fault(self.card.name.clone())
    }
}
