//! Building the neighbour lists of some requests, evaluating them in batches, and answering.

use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mlipd_atoms::{
    Card, DeviceError, Graph, GraphSettings, NeighbourError, NeighbourList, Potential, Prediction, Structure, System,
};
use mlipd_physics::terms::{Part, Prepared, TermError};
use rayon::prelude::*;
use tokio::sync::watch;

use super::packing::Portion;
use super::queue::Seat;
use super::{Answer, Checked, Limits, Question, Reply, Request, Room, Size};
use crate::telemetry::BatchMetrics;
use crate::{Addition, RequestError};

/// Atoms whose neighbour lists are worth handing to another thread.
const ATOMS_A_TASK: usize = 128;

type Parts = Result<Vec<Part>, RequestError>;

/// What a job needs, besides its requests.
pub(super) struct Runner {
    pub card: Arc<Card>,
    pub potential: Arc<dyn Potential>,
    pub limits: Limits,
    pub room: Room,
    pub sizes: RangeInclusive<Size>,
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
    work: usize,
    addition: Option<Arc<Addition>>,
    /// None for terms that are to run in a lane.
    prepared: Option<Prepared>,
    waited: Duration,
    graph: Option<((GraphSettings, usize), Box<Graph>)>,
    /// Whether a process has crashed with it before.
    suspect: bool,
}

impl Started {
    /// The request as it was, for another worker.
    fn again(self, System { structure, head, outputs, .. }: &System) -> Request {
        let Self { reply, size, work, addition, graph, .. } = self;
        let (structure, graph) = (structure.clone(), graph.map(|graph| graph.0));
        let question = Question { structure, head: *head, outputs: *outputs, graph, addition };
        Request { checked: Checked { question, work, size, quota: 0 }, reply }
    }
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
            let Question { structure, graph, .. } = &checked.question;
            let build = |(settings, pairs): (GraphSettings, _)| {
                Ok::<_, RequestError>(((settings, pairs), Box::new(self.guard(|| settings.build(structure, pairs))??)))
            };
            let found = match reply.deadline {
                Some(deadline) if deadline <= now => Err(RequestError::Deadline),
                _ => self.search(structure).and_then(|neighbours| Ok((neighbours, graph.map(build).transpose()?))),
            };
            match found {
                Ok((neighbours, graph)) => {
                    let Checked { question: Question { structure, head, outputs, addition, .. }, work, size, .. } =
                        checked;
                    let waited = now - reply.queued;
                    let started =
                        Started { reply, size, work, addition, prepared: None, waited, graph, suspect: false };
                    return self.with_terms(System { structure, neighbours, head, outputs }, started, threads);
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

    /// Weighs any terms before the model runs.
    fn with_terms(&self, system: System, mut started: Started, threads: usize) -> Option<(System, Started)> {
        let Some(addition) = &started.addition else { return Some((system, started)) };
        match self.guard(|| self.prepare_terms(addition, &system, threads)).and_then(|prepared| Ok(prepared?)) {
            Ok(prepared) => started.prepared = prepared,
            Err(error) => {
                self.refuse(started.again(&system), error);
                return None;
            }
        }
        Some((system, started))
    }

    /// It stops at the edges that this worker has memory for.
    fn search(&self, structure: &Structure) -> Result<NeighbourList, RequestError> {
        let (atoms, cutoff, limit) = (structure.atoms(), self.card.reach(), self.limits.edges);
        let fitting = self.room.edges(atoms).ok_or_else(|| self.room.exceeded(atoms))?;
        match self.guard(|| NeighbourList::new(structure, cutoff, limit.min(fitting)))? {
            Err(NeighbourError::TooManyEdges { .. }) if fitting < limit => Err(self.room.exceeded(atoms)),
            found => Ok(found?),
        }
    }

    fn guard<T>(&self, work: impl FnOnce() -> T) -> Result<T, RequestError> {
        catch_unwind(AssertUnwindSafe(work)).map_err(|_| RequestError::Fault(self.card.name.clone()))
    }

    /// A batch that fails or does not fit is halved, until the structure at fault is alone.
    fn evaluate(&self, batch: &[System], mut started: Vec<Started>, threads: usize) {
        let start = Instant::now();
        let error = match self.guard(|| self.potential.evaluate(batch, threads)) {
            Ok(Ok(mut predictions)) => {
                let parts = self.add_terms(batch, &mut predictions, &started, threads);
                self.metrics.record(batch.len(), self.fill(batch, threads), start.elapsed());
                return self.answer(predictions, parts, started);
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
            Ok(Err(DeviceError::Down(reason))) => {
                let error = RequestError::Down { model: self.card.name.clone(), reason };
                return started.into_iter().for_each(|started| started.reply.send(Err(error.clone())));
            }
            Ok(Err(DeviceError::Crashed(_))) if !started[0].suspect => return self.try_alone(batch, started, threads),
            Ok(Err(DeviceError::Crashed(reason))) => RequestError::Crashed { model: self.card.name.clone(), reason },
            Ok(Err(DeviceError::Raised(message))) => RequestError::Raised { model: self.card.name.clone(), message },
            Err(fault) => fault,
        };
        if let [alone] = batch {
            return self.refuse(started.remove(0).again(alone), error);
        }
        let (first, second) = batch.split_at(batch.len() / 2);
        let later = started.split_off(first.len());
        self.evaluate(first, started, threads);
        self.evaluate(second, later, threads);
    }

    /// Each structure's parts, which are none without terms. Many structures take a thread each, and few take all.
    fn add_terms(
        &self,
        batch: &[System],
        totals: &mut [Prediction],
        started: &[Started],
        threads: usize,
    ) -> Vec<Parts> {
        let add = |(total, index): (&mut Prediction, usize), threads| {
            let Started { addition: Some(addition), prepared, .. } = &started[index] else { return Ok(Vec::new()) };
            Ok(self.guard(|| self.add_terms_to(total, (addition, prepared.as_ref()), &batch[index], threads))??)
        };
        let with_terms = started.iter().filter(|started| started.addition.is_some());
        let (light, works) = (with_terms.clone().all(|one| one.prepared.is_some()), with_terms.map(|one| one.work));
        if threads > 1 && light && works.clone().sum::<usize>() > threads * works.max().unwrap_or(0) {
            return totals.par_iter_mut().zip(0..batch.len()).map(|each| add(each, 1)).collect();
        }
        totals.iter_mut().zip(0..).map(|each| add(each, threads)).collect()
    }

    /// After a crash, each structure gets one more try, alone. Halving would cost a restart or a timeout at each step.
    fn try_alone(&self, batch: &[System], started: Vec<Started>, threads: usize) {
        for (alone, started) in batch.chunks(1).zip(started).filter(|(_, started)| !started.reply.sender.is_closed()) {
            self.evaluate(alone, vec![Started { suspect: true, ..started }], threads);
        }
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
        use RequestError::{Beyond, OutOfMemory, OverMemory, Term};
        let left = match error {
            Beyond { .. } | OutOfMemory { .. } | OverMemory { .. } | Term(TermError::TooLarge(_)) => {
                self.seat.hand_on(request)
            }
            _ => Some(request),
        };
        if let Some(request) = left {
            request.reply.send(Err(error));
        }
    }

    fn answer(&self, predictions: Vec<Prediction>, parts: Vec<Parts>, started: Vec<Started>) {
        let batch_size = predictions.len();
        let outcome = |((prediction, parts), Started { reply, waited, graph, .. }): ((Prediction, Parts), _)| {
            let outcome = parts.and_then(|parts| match prediction.is_finite() {
                true => Ok(Answer { prediction, parts, graph: graph.map(|graph| graph.1), batch_size, waited }),
                false => Err(RequestError::NotFinite(self.card.name.clone())),
            });
            (reply, outcome)
        };
        Reply::send_all(predictions.into_iter().zip(parts).zip(started).map(outcome).collect());
    }
}
