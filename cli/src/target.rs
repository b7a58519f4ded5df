//! Where commands send structures: to a model in this process, or to a server.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use mlipd_client::{Answer, Client};
use mlipd_files::Frame;
use mlipd_models::source::{DEFAULT, Source};
use mlipd_proto::v1::simulate_request::Action;
use mlipd_proto::v1::{self, EvaluateRequest, EvaluateResponse, EvaluateStreamRequest};
use mlipd_server::{Caller, Models, Origin, Wanted};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::options::Compute;
use crate::values::seconds;

#[derive(clap::Args)]
pub struct Options {
    /// A name from `mlipd models`, a path, a URL or none; A,B,C is a committee [default: 7net-0]. With --server, one of its models
    #[arg(long, value_name = "SOURCE")]
    model: Option<String>,
    /// Use the server at HOST:PORT, tls://HOST:PORT or unix:PATH, or the replicas at A:PORT,B:PORT
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = Compute::LOCAL)]
    server: Option<String>,
    /// Seconds to wait for a server that is loading, overloaded or restarting
    #[arg(long, value_name = "S", default_value = "600", value_parser = seconds, requires = "server")]
    patience: Duration,
    /// The head, for a model that has several
    #[arg(long, value_name = "H")]
    head: Option<String>,
    /// A term to add, such as d3:pbe,damping=zero or coulomb:pme. May be repeated
    #[arg(long, value_name = "TERM")]
    term: Vec<v1::Term>,
    #[command(flatten)]
    pub compute: Compute,
}

#[derive(Clone)]
pub struct Target {
    place: Place,
    /// All of one but its structure.
    request: EvaluateRequest,
}

#[derive(Clone)]
enum Place {
    Local(Arc<Models>),
    Remote(Client),
}

/// A stream with one structure under way at a time, as a simulation has.
pub struct Session {
    requests: mpsc::UnboundedSender<Box<v1::Structure>>,
    answers: BoxStream<'static, anyhow::Result<Answer>>,
}

impl Session {
    pub async fn evaluate(&mut self, structure: v1::Structure) -> anyhow::Result<EvaluateResponse> {
        // If the stream has ended, the answers say why.
        drop(self.requests.send(Box::new(structure)));
        Ok(self.answers.next().await.context("the server ended the stream")??.result?)
    }
}

/// A frame with its charges and its spin. What is not a number goes as NaN, which the frame is refused for.
pub fn message(frame: &Frame) -> v1::Structure {
    let [charge, spin] = ["charge", "spin"].map(|key| frame.number(key));
    let charges = frame.numbers("initial_charges").unwrap_or_default();
    v1::Structure { charge, spin, charges, ..frame.structure().into() }
}

impl Options {
    /// Loads the model, or connects to the server.
    pub fn open(self, outputs: Vec<String>) -> anyhow::Result<(Target, Runtime)> {
        let runtime = self.compute.runtime()?;
        let (head, terms) = (self.head.clone().unwrap_or_default(), self.term);
        let request = |model| EvaluateRequest { model, head, terms, outputs, ..EvaluateRequest::default() };
        if let Some(address) = self.server {
            let place = Place::Remote(runtime.block_on(Client::builder(&address).patience(self.patience).connect())?);
            return Ok((Target { place, request: request(self.model.unwrap_or_default()) }, runtime));
        }
        let (sources, execution) =
            (Source::several(self.model.as_deref().unwrap_or(DEFAULT)), self.compute.execution()?);
        let (model, models) = (sources[0].name(), Models::new(execution.memory.queue(), Default::default()));
        models.replace(&[Wanted::new(&model, Origin::new(sources, self.compute.hardware.dtype))], &execution)?;
        models.cards().iter().try_for_each(|card| card.head(self.head.as_deref()).map(drop))?;
        Ok((Target { place: Place::Local(models), request: request(model) }, runtime))
    }
}

impl Target {
    /// Opens a stream. Answers come as they are ready.
    pub fn evaluate(
        self,
        structures: impl Stream<Item = v1::Structure> + Send + 'static,
    ) -> BoxStream<'static, anyhow::Result<Answer>> {
        let Self { place, request } = self;
        let requests =
            structures.map(move |structure| EvaluateRequest { structure: Some(structure), ..request.clone() });
        match place {
            Place::Local(models) => {
                let number = |(id, request)| Ok(EvaluateStreamRequest { id: id as u64, request: Some(request) });
                models
                    .evaluate_stream(Caller::default(), requests.enumerate().map(number))
                    .map_ok(Answer::from)
                    .err_into()
                    .boxed()
            }
            Place::Remote(client) => client.evaluate_stream(requests).err_into().boxed(),
        }
    }

    pub fn session(self) -> Session {
        let (requests, receiver) = mpsc::unbounded_channel();
        Session {
            requests,
            answers: self.evaluate(UnboundedReceiverStream::new(receiver).map(|structure: Box<_>| *structure)),
        }
    }

    /// The same model, asked for no more than it always gives.
    pub fn without_outputs(mut self) -> Self {
        self.request.outputs.clear();
        self
    }

    pub fn is_local(&self) -> bool {
        matches!(self.place, Place::Local(_))
    }

    /// Runs simulations whose requests have only a structure. Their places are their ids. A model in this process halts
    /// them at `stopping`.
    pub fn simulate(
        self,
        mut simulations: Vec<v1::Simulation>,
        stopping: impl Future<Output = ()> + Send + 'static,
    ) -> BoxStream<'static, anyhow::Result<v1::SimulateResponse>> {
        for request in simulations.iter_mut().flat_map(|simulation| &mut simulation.request) {
            *request = EvaluateRequest { structure: request.structure.take(), ..self.request.clone() };
        }
        match self.place {
            Place::Remote(client) => client.simulate(simulations).err_into().boxed(),
            Place::Local(models) => {
                let start = |(id, simulation)| Ok(v1::SimulateRequest { id, action: Some(Action::Start(simulation)) });
                let requests = stream::iter((0..).zip(simulations)).map(start);
                models.simulate(Caller::default(), requests, stopping, usize::MAX).err_into().boxed()
            }
        }
    }
}
