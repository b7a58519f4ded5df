//! Simulations dealt out to replicas as those have room. One whose replica fails goes on from its checkpoint.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use futures_util::{Stream, StreamExt, stream};
use mlipd_proto::v1::simulate_request::Action;
use mlipd_proto::v1::simulate_response::Event;
use mlipd_proto::v1::{SimulateRequest, SimulateResponse, Simulation};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status, Streaming};

use crate::Error;
use crate::dial::Failure;
use crate::replicas::{Outage, Replicas};

/// The streams for each replica. A proxy looks like one, and deals them out to those behind it.
const STREAMS: usize = 4;

/// A stream takes more while it has fewer atoms under way.
const ATOMS: usize = 10_000;

type Call = (mpsc::UnboundedSender<SimulateRequest>, Streaming<SimulateResponse>);

/// Some of the simulations, over as many calls as it takes.
struct Lane {
    replicas: Arc<Replicas>,
    unstarted: Arc<Mutex<VecDeque<(u64, Simulation)>>>,
    /// Its share of the simulations, were they all to start at once.
    most: usize,
    /// Each with its latest checkpoint, and the furthest step that it has told of.
    running: BTreeMap<u64, (Simulation, Option<u64>)>,
    /// Those that the present call has interrupted.
    parked: BTreeSet<u64>,
    call: Option<Call>,
    outage: Option<Outage>,
}

impl Replicas {
    pub fn simulate(
        self: Arc<Self>,
        simulations: Vec<Simulation>,
    ) -> impl Stream<Item = Result<SimulateResponse, Error>> {
        let lanes = async move {
            let count = STREAMS * self.count().await;
            let most = simulations.len().div_ceil(count);
            let unstarted = Arc::new(Mutex::new((0..).zip(simulations).collect()));
            stream::select_all((0..count).map(|_| {
                let (replicas, unstarted, (running, parked)) = (self.clone(), unstarted.clone(), Default::default());
                let lane = Lane { replicas, unstarted, most, running, parked, call: None, outage: None };
                stream::try_unfold(lane, |mut lane| async move { Ok(lane.next().await?.map(|news| (news, lane))) })
                    .boxed()
            }))
        };
        stream::once(lanes).flatten()
    }
}

fn atoms(simulation: &Simulation) -> usize {
    simulation.request.iter().flat_map(|request| &request.structure).map(|structure| structure.numbers.len()).sum()
}

fn start(id: u64, simulation: &Simulation) -> SimulateRequest {
    SimulateRequest { id, action: Some(Action::Start(simulation.clone())) }
}

impl Lane {
    async fn next(&mut self) -> Result<Option<SimulateResponse>, Error> {
        let mut failed = None;
        loop {
            self.refill();
            if self.running.is_empty() {
                return Ok(None);
            }
            match self.attempt(failed).await {
                Ok(response) => return self.note(response).map(Some),
                Err(failure) => {
                    (self.call, self.parked, failed) = (None, BTreeSet::new(), Some(Instant::now()));
                    self.replicas.wait(&mut self.outage, failure).await?;
                }
            }
        }
    }

    fn refill(&mut self) {
        let mut unstarted = self.unstarted.lock().unwrap_or_else(PoisonError::into_inner);
        while self.parked.is_empty()
            && self.running.len() < self.most
            && !unstarted.is_empty()
            && self.running.values().map(|(simulation, _)| atoms(simulation)).sum::<usize>() < ATOMS
            && let Some((id, simulation)) = unstarted.pop_front()
        {
            self.call.iter().for_each(|(sender, _)| _ = sender.send(start(id, &simulation)));
            self.running.insert(id, (simulation, None));
        }
    }

    async fn attempt(&mut self, failed: Option<Instant>) -> Result<SimulateResponse, Failure> {
        let (_, responses) = match &mut self.call {
            Some(call) => call,
            none => {
                let (sender, receiver) = mpsc::unbounded_channel();
                self.running.iter().for_each(|(&id, (simulation, _))| _ = sender.send(start(id, simulation)));
                let mut client = self.replicas.next(failed).await?.simulations();
                none.insert((sender, client.simulate(UnboundedReceiverStream::new(receiver)).await?.into_inner()))
            }
        };
        // A server that is stopping has a checkpoint for each, so the call is kept until all are interrupted.
        while self.parked.len() < self.running.len() {
            let response = responses.message().await?.ok_or(Status::unavailable("the server ended the stream"))?;
            match &response.event {
                _ if !self.running.contains_key(&response.id) => {}
                Some(Event::Error(error)) if error.code == Code::Unavailable as i32 => {
                    self.parked.insert(response.id);
                    if self.parked.len() == self.running.len() {
                        return Err(Failure::Busy(error.message.clone()));
                    }
                }
                _ => return Ok(response),
            }
        }
        Err(Failure::Busy("the server has interrupted the simulations".into()))
    }

    fn note(&mut self, response: SimulateResponse) -> Result<SimulateResponse, Error> {
        let (simulation, furthest) = self.running.get_mut(&response.id).expect("others are skipped");
        let step = match &response.event {
            Some(Event::Started(started)) => {
                let asked = simulation.request.as_ref().map_or("", |request| &request.model);
                self.replicas.check_model(asked, &started.model_sha256, &started.precision)?;
                Some(0)
            }
            Some(Event::Checkpoint(checkpoint)) => Some(simulation.checkpoint.insert(checkpoint.clone()).step),
            Some(Event::Progress(progress)) => Some(progress.step),
            Some(Event::Frame(frame)) => Some(frame.step),
            Some(Event::Result(_) | Event::Error(_)) => Some(u64::MAX),
            None => None,
        };
        // Steps that are taken again do not count, lest a system that brings down each replica be tried for ever.
        if step > *furthest {
            (*furthest, self.outage) = (step, None);
        }
        if let Some(Event::Result(_) | Event::Error(_)) = response.event {
            self.running.remove(&response.id);
        }
        Ok(response)
    }
}
