//! Where commands send structures: to a model in this process, or to a server.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use mlipd_atoms::extxyz::{self, Frame};
use mlipd_models::source::{DEFAULT, Source};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::simulate_request::Action;
use mlipd_proto::v1::{self, EvaluateRequest, EvaluateResponse, EvaluateStreamRequest, EvaluateStreamResponse};
use mlipd_server::{Caller, Models, Origin, Wanted};
use tokio::runtime::Runtime;

use crate::options::{Compute, seconds};
use crate::remote::Remote;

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
    Remote(Arc<Remote>),
}

/// A request's place in its stream, with its response or the reason that it has none.
pub type Answer = (u64, Result<EvaluateResponse, String>);

pub fn read_frames(path: &Path) -> anyhow::Result<Vec<Frame>> {
    let read = || {
        let frames = extxyz::read(&std::fs::read(path)?)?;
        ensure!(!frames.is_empty(), "it has no frames");
        Ok(frames)
    };
    read().with_context(|| format!("cannot read {} as extended XYZ", path.display()))
}

/// A frame with its charges and its spin. What is not a number goes as NaN, which the frame is refused for.
pub fn message(frame: &Frame) -> v1::Structure {
    let number = |text: &str| text.parse().unwrap_or(f64::NAN);
    let [charge, spin] = ["charge", "spin"].map(|key| frame.info(key).map(number));
    let charges = frame.column("initial_charges").unwrap_or_default().iter().map(|text| number(text)).collect();
    v1::Structure { charge, spin, charges, ..frame.structure().into() }
}

impl Options {
    /// Loads the model, or connects to the server.
    pub fn open(self, outputs: Vec<String>) -> anyhow::Result<(Target, Runtime)> {
        let runtime = self.compute.start()?;
        let (head, terms) = (self.head.clone().unwrap_or_default(), self.term);
        let request = |model| EvaluateRequest { model, head, terms, outputs, ..EvaluateRequest::default() };
        if let Some(address) = self.server {
            let place = Place::Remote(runtime.block_on(Remote::connect(address, self.patience))?);
            return Ok((Target { place, request: request(self.model.unwrap_or_default()) }, runtime));
        }
        let (sources, execution) =
            (Source::several(self.model.as_deref().unwrap_or(DEFAULT)), self.compute.execution()?);
        let (model, models) = (sources[0].name(), Models::new(execution.memory.queue(), Default::default()));
        models.replace(&[Wanted::new(&model, Origin::new(sources, self.compute.dtype))], &execution)?;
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
        let requests = structures.enumerate().map(move |(index, structure)| {
            let request = Some(EvaluateRequest { structure: Some(structure), ..request.clone() });
            EvaluateStreamRequest { id: index as u64, request }
        });
        let responses = match place {
            Place::Local(models) => models.evaluate_stream(Caller::default(), requests.map(Ok)).err_into().boxed(),
            Place::Remote(remote) => remote.evaluate(requests).boxed(),
        };
        let answer = |EvaluateStreamResponse { id, outcome }| match outcome {
            Some(Outcome::Response(response)) => (id, Ok(response)),
            Some(Outcome::Error(status)) => (id, Err(status.message)),
            None => (id, Err("the server's answer is empty".to_owned())),
        };
        responses.map_ok(answer).boxed()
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
            Place::Remote(remote) => remote.simulate(simulations).boxed(),
            Place::Local(models) => {
                let start = |(id, simulation)| Ok(v1::SimulateRequest { id, action: Some(Action::Start(simulation)) });
                let requests = stream::iter((0..).zip(simulations)).map(start);
                models.simulate(Caller::default(), requests, stopping, usize::MAX).err_into().boxed()
            }
        }
    }
}
