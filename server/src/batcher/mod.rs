//! One model's queue. Each device has a worker that takes whatever waits, so a lone request never waits for company.

mod job;
mod packing;
mod pipeline;
mod queue;
mod threads;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mlipd_atoms::{Card, Potential, Prediction, Structure};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

use self::job::Runner;
use crate::RequestError;

/// In a queue a request counts as this many atoms more than it has, so that small ones are bounded too.
const REQUEST_ATOMS: usize = 8;

/// The bounds on one model's work.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// A structure with more atoms is refused.
    pub atoms: usize,
    /// A structure with more edges is refused.
    pub edges: usize,
    /// A batch of several structures has at most this many atoms.
    pub batch_atoms: usize,
    /// A batch of several structures has at most this many edges.
    pub batch_edges: usize,
    /// The atoms that may be waiting or running. A larger structure has the queue to itself.
    pub queue_atoms: u32,
    /// The threads of rayon's pool.
    pub threads: usize,
}

impl Limits {
    /// The defaults for a pool of some threads.
    pub fn new(threads: usize) -> Self {
        // A larger batch is no faster on a CPU. It keeps its first request waiting for longer, and by taking every
        // client at once it leaves nothing to compute while their next requests are on the way.
        let (batch_atoms, batch_edges) = (128 * threads, 8192 * threads);
        Self { atoms: 250_000, edges: 40_000_000, batch_atoms, batch_edges, queue_atoms: 1_000_000, threads }
    }
}

/// A model on one device.
pub struct Worker {
    /// The device's name, for messages.
    pub device: String,
    /// The model there.
    pub potential: Box<dyn Potential>,
    /// With the size of this device's batches.
    pub limits: Limits,
    /// How it is fed.
    pub pace: Pace,
}

/// How a device is given its batches.
#[derive(Debug, Clone, Copy)]
pub enum Pace {
    /// All of rayon's threads take one batch, or under load each takes its own.
    Threads,
    /// Two are under way at once.
    Pipelined {
        /// How long the second may take to fill, while the first runs.
        wait: Duration,
    },
}

/// The permits that a structure takes of a queue that has `capacity`.
pub(crate) fn permits(atoms: usize, capacity: u32) -> u32 {
    (atoms + REQUEST_ATOMS).min(capacity as usize) as u32
}

/// A prediction, and the number of structures in its batch.
pub type Outcome = Result<(Prediction, usize), RequestError>;

/// A structure that its model covers, with the index of a head.
#[derive(Debug)]
pub struct Checked {
    structure: Structure,
    head: usize,
}

type Request = (Checked, Reply);

/// The way back to a caller, and its share of the queue.
struct Reply {
    sender: oneshot::Sender<Outcome>,
    permit: OwnedSemaphorePermit,
    runtime: Handle,
    /// How many workers the request has been handed past.
    passed: usize,
}

impl Reply {
    fn send(self, outcome: Outcome) {
        // First, so that a caller who has its answer finds the room that it took.
        drop(self.permit);
        // A caller that has gone needs no answer.
        drop(self.sender.send(outcome));
    }

    /// Sends from the callers' runtime, which then wakes once and writes the responses together.
    fn send_all(replies: Vec<(Self, Outcome)>) {
        let Some(runtime) = replies.first().map(|(reply, _)| reply.runtime.clone()) else { return };
        runtime.spawn(async { replies.into_iter().for_each(|(reply, outcome)| reply.send(outcome)) });
    }
}

/// Merges requests from all callers into batches for one model.
///
/// Requests are submitted from within a tokio runtime.
#[derive(Debug)]
pub struct InferenceBatcher {
    card: Arc<Card>,
    limits: Limits,
    room: Arc<Semaphore>,
    /// Bounded by `room`.
    queue: crossbeam_channel::Sender<Request>,
    healthy: watch::Receiver<bool>,
}

impl InferenceBatcher {
    /// Starts the workers, which end when the batcher is dropped. One whose device is lost clears `healthy`.
    pub fn new(card: Card, workers: Vec<Worker>, limits: Limits, healthy: &watch::Sender<bool>) -> io::Result<Self> {
        let (card, (queue, ends)) = (Arc::new(card), queue::new(workers.len()));
        for (Worker { device, potential, limits, pace }, queue) in workers.into_iter().zip(ends) {
            let (card, failed, healthy) = (card.clone(), false.into(), healthy.clone());
            let runner = Runner { card, potential, limits, device, queue, failed, healthy };
            std::thread::Builder::new().name("batcher".into()).spawn(move || match pace {
                Pace::Threads => threads::work(&runner),
                Pace::Pipelined { wait } => pipeline::work(&runner, wait),
            })?;
        }
        let room = Arc::new(Semaphore::new(limits.queue_atoms as usize));
        Ok(Self { card, limits, room, queue, healthy: healthy.subscribe() })
    }

    /// The model's card.
    pub fn card(&self) -> &Card {
        &self.card
    }

    /// Refuses what can be refused without a neighbour list.
    pub fn check(&self, structure: Structure, head: Option<&str>) -> Result<Checked, RequestError> {
        if structure.atoms() > self.limits.atoms {
            return Err(RequestError::TooManyAtoms { atoms: structure.atoms(), limit: self.limits.atoms });
        }
        self.card.check_elements(&structure)?;
        Ok(Checked { structure, head: self.card.head(head)? })
    }

    /// Queues a request, or refuses it if the queue is full. Dropping the future withdraws the request.
    pub fn try_submit(&self, request: Checked) -> Result<impl Future<Output = Outcome> + use<>, RequestError> {
        let permit = self.room.clone().try_acquire_many_owned(self.permits(&request));
        Ok(self.enqueue(request, permit.map_err(|_| RequestError::QueueFull(self.card.name.clone()))?))
    }

    /// Queues a request once there is room. Dropping either future withdraws the request.
    pub async fn submit(&self, request: Checked) -> impl Future<Output = Outcome> + use<> {
        let permit = self.room.clone().acquire_many_owned(self.permits(&request)).await;
        self.enqueue(request, permit.expect("the semaphore is never closed"))
    }

    fn permits(&self, request: &Checked) -> u32 {
        permits(request.structure.atoms(), self.limits.queue_atoms)
    }

    fn enqueue(&self, request: Checked, permit: OwnedSemaphorePermit) -> impl Future<Output = Outcome> + use<> {
        let (card, (sender, receiver)) = (self.card.clone(), oneshot::channel());
        // If every worker has gone, so has the sender, and the future reports that.
        drop(self.queue.send((request, Reply { sender, permit, runtime: Handle::current(), passed: 0 })));
        let healthy = self.healthy.clone();
        let unanswered = move |_| {
            Err(if *healthy.borrow() { RequestError::Fault(card.name.clone()) } else { RequestError::DeviceLost })
        };
        async move { receiver.await.unwrap_or_else(unanswered) }
    }
}
