//! One model's queue and workers. A free worker takes whatever waits, so a lone request never waits for company.

mod fair;
mod job;
mod lane;
mod line;
mod packing;
mod pipeline;
mod queue;
mod terms;
mod threads;
mod worker;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mlipd_atoms::{Card, Graph, GraphSettings, Outputs, Prediction, Structure, estimate_edges};
use mlipd_physics::terms::Part;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};

use self::fair::Ticket;
use self::job::Runner;
pub use self::lane::Lane;
pub use self::line::Backlog;
pub(crate) use self::pipeline::UNDER_WAY;
use self::queue::{Queue, Seat};
pub use self::worker::{Limits, Pace, Room, Size, Worker};
use crate::telemetry::BatchMetrics;
use crate::{Addition, Party, RequestError};

/// So many pairs of a graph cost about as much as one edge of a model.
const PAIRS_AN_EDGE: usize = 32;

/// The work of an atom of condensed matter, for a quota.
const EDGES_AN_ATOM: usize = 100;

/// What a structure costs, in edges. An atom costs about as much as thirty.
fn work(atoms: usize, edges: usize) -> usize {
    edges + 30 * atoms
}

/// A request's result.
#[derive(Debug)]
pub struct Answer {
    /// What the model says, with the terms.
    pub prediction: Prediction,
    /// Its shares, if there are terms.
    pub parts: Vec<Part>,
    /// If it was asked for.
    pub graph: Option<Box<Graph>>,
    /// The number of structures in its batch.
    pub batch_size: usize,
    /// Its time in the queue.
    pub waited: Duration,
}

type Outcome = Result<Answer, RequestError>;

/// A structure, and what is asked about it.
#[derive(Debug)]
pub struct Question {
    /// The atoms.
    pub structure: Structure,
    /// An index into the card's heads.
    pub head: usize,
    /// For the potential.
    pub outputs: Outputs,
    /// A graph to build beside it, with the most pairs that its search may find.
    pub graph: Option<(GraphSettings, usize)>,
    /// Terms to add.
    pub addition: Option<Arc<Addition>>,
}

/// The energy and its derivatives, from the first head.
impl From<Structure> for Question {
    fn from(structure: Structure) -> Self {
        Self { structure, head: 0, outputs: Outputs::default(), graph: None, addition: None }
    }
}

/// A question that its model covers.
#[derive(Debug)]
pub struct Checked {
    question: Question,
    /// An estimate.
    work: usize,
    size: Size,
    /// What it takes of a quota: its atoms, and as many more as would be the work of its terms.
    pub(crate) quota: usize,
}

struct Request {
    checked: Checked,
    reply: Reply,
}

impl Request {
    fn atoms(&self) -> usize {
        self.checked.question.structure.atoms()
    }
}

/// The way back to a caller.
struct Reply {
    sender: oneshot::Sender<Outcome>,
    runtime: Handle,
    queued: Instant,
    deadline: Option<Instant>,
    /// The workers that the request was too much for.
    passed: Vec<usize>,
}

impl Reply {
    fn new(deadline: Option<Instant>) -> (Self, oneshot::Receiver<Outcome>) {
        let (sender, receiver) = oneshot::channel();
        (Self { sender, runtime: Handle::current(), queued: Instant::now(), deadline, passed: Vec::new() }, receiver)
    }

    fn send(self, outcome: Outcome) {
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
/// Requests are submitted from within a tokio runtime. Its workers end once it and all its requests are dropped.
pub struct InferenceBatcher {
    card: Arc<Card>,
    devices: Vec<String>,
    limits: Limits,
    /// The most work of a small structure, if any worker cares.
    small: Option<usize>,
    /// Each worker's, with the least size that it takes.
    rooms: Vec<(Size, Room)>,
    queue: Arc<Queue>,
    healthy: watch::Receiver<bool>,
}

/// Takes a request out of the queue when its caller stops waiting.
struct Place {
    batcher: Arc<InferenceBatcher>,
    size: Size,
    ticket: Option<Ticket>,
    receiver: oneshot::Receiver<Outcome>,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.receiver.close();
        self.ticket.into_iter().for_each(|ticket| self.batcher.queue.withdraw(self.size, ticket));
    }
}

impl Drop for InferenceBatcher {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl InferenceBatcher {
    /// Starts the workers, which must take every size between them. One whose device is lost clears `healthy`.
    pub fn new(card: Card, workers: Vec<Worker>, limits: Limits, healthy: &watch::Sender<bool>) -> io::Result<Self> {
        let mut devices: Vec<_> = workers.iter().map(|worker| worker.device.clone()).collect();
        devices.dedup();
        let particular = workers.iter().any(|worker| worker.sizes != Size::ANY);
        let small = particular.then(|| work(limits.batch_atoms, limits.batch_edges));
        let rooms = workers.iter().map(|worker| (*worker.sizes.start(), worker.room)).collect();
        let queue = Queue::new(workers.iter().map(|worker| worker.sizes.clone()));
        let batcher = Self { card: Arc::new(card), devices, limits, small, rooms, queue, healthy: healthy.subscribe() };
        for (worker, Worker { device, potential, limits, room, sizes, pace }) in workers.into_iter().enumerate() {
            let (card, seat) = (batcher.card.clone(), Seat { queue: batcher.queue.clone(), worker });
            let (metrics, potential, healthy) =
                (BatchMetrics::new(&card.name, &device), potential.into(), healthy.clone());
            let runner = Runner { card, potential, limits, room, sizes, device, seat, metrics, healthy };
            std::thread::Builder::new().name("batcher".into()).spawn(move || {
                match pace {
                    Pace::Threads { longest } => _ = threads::work(&runner, longest),
                    Pace::Alone(lane) => _ = lane.work(&runner),
                    Pace::InTurn => _ = pipeline::work_in_turn(&runner),
                    Pace::Pipelined { wait } => pipeline::work(&runner, wait),
                }
                runner.potential.release();
            })?;
        }
        Ok(batcher)
    }

    /// The model's card.
    pub fn card(&self) -> &Card {
        &self.card
    }

    /// The names of the devices that run it.
    pub fn devices(&self) -> &[String] {
        &self.devices
    }

    /// What no worker has started yet.
    pub fn backlog(&self) -> Backlog {
        self.queue.backlog()
    }

    /// Refuses what can be refused without a neighbour list.
    pub fn check(&self, question: Question) -> Result<Checked, RequestError> {
        let structure = &question.structure;
        if structure.atoms() > self.limits.atoms {
            return Err(RequestError::TooManyAtoms { atoms: structure.atoms(), limit: self.limits.atoms });
        }
        self.card.check_elements(structure)?;
        self.card.check_conditions(structure)?;
        let (atoms, edges) = (structure.atoms(), estimate_edges(structure, self.card.reach(), self.limits.edges)?);
        let most = self.rooms.iter().map(|(_, room)| room.bytes).max().unwrap_or(0);
        let weigh = |addition: &Addition| addition.weigh((structure, question.outputs), &self.limits, most);
        let (of_terms, bytes) = question.addition.as_deref().map(weigh).transpose()?.unwrap_or_default();
        let work = work(atoms, edges) + of_terms + question.graph.map_or(0, |(_, pairs)| pairs / PAIRS_AN_EDGE);
        Ok(Checked {
            question,
            work,
            size: self.size((atoms, edges, bytes), work)?,
            quota: atoms + of_terms / EDGES_AN_ATOM,
        })
    }

    /// By its work, or larger if only the workers for those have the memory. The edges are an estimate, and
    /// the bytes are those of its terms.
    fn size(&self, (atoms, edges, bytes): (usize, usize, usize), work: usize) -> Result<Size, RequestError> {
        let left = |room: Room| Room { bytes: room.bytes.saturating_sub(bytes), ..room };
        let rooms = self.rooms.iter().map(|&(size, room)| (size, left(room).edges(atoms), left(room)));
        let (_, most, roomiest) =
            rooms.clone().max_by_key(|&(_, edges, room)| (edges, room.bytes)).expect("there is a worker");
        most.ok_or_else(|| roomiest.exceeded(atoms))?;
        let Some(small) = self.small else { return Ok(Size::Small) };
        let by_memory = rooms.filter(|&(_, fitting, _)| fitting >= Some(edges)).map(|(size, ..)| size).min();
        Ok(Size::of(work, small).max(by_memory.unwrap_or(Size::Large)))
    }

    /// About how long a request would wait, if that can be told.
    pub fn expected_wait(&self, request: &Checked, party: Party) -> Option<Duration> {
        self.queue.expected_wait(request.size, party, request.work)
    }

    /// Queues a request. It is not started after its deadline, nor after the future is dropped.
    pub fn submit(
        self: Arc<Self>,
        checked: Checked,
        party: Party,
        deadline: Option<Instant>,
    ) -> impl Future<Output = Outcome> + use<> {
        let ((reply, receiver), size) = (Reply::new(deadline), checked.size);
        let mut place =
            Place { ticket: self.queue.push(party, Request { checked, reply }), batcher: self, size, receiver };
        async move {
            let place = &mut place;
            let outcome = (&mut place.receiver).await;
            place.ticket = None;
            // Its workers have gone.
            outcome.unwrap_or_else(|_| match *place.batcher.healthy.borrow() {
                true => Err(RequestError::Fault(place.batcher.card.name.clone())),
                false => Err(RequestError::DeviceLost),
            })
        }
    }
}
