//! Where `eval` and `bench` send structures: to a model in this process, or to a server.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use mlipd_atoms::extxyz::{self, Frame};
use mlipd_models::source::{DEFAULT, Source};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::potential_service_client::PotentialServiceClient;
use mlipd_proto::v1::{self, EvaluateRequest, EvaluateResponse, EvaluateStreamRequest, EvaluateStreamResponse};
use mlipd_server::Models;
use tokio::runtime::Runtime;
use tonic::transport::{Channel, Endpoint};

use crate::options::Compute;

/// How long a server may be silent, while connecting or when pinged.
const SILENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    /// A name from `mlipd models`, a path or a URL [default: 7net-0]. With --server, one of its models
    #[arg(long, value_name = "SOURCE")]
    model: Option<String>,
    /// Use the server at HOST:PORT
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = Compute::LOCAL)]
    server: Option<String>,
    /// The head, for a model that has several
    #[arg(long, value_name = "H")]
    head: Option<String>,
    #[command(flatten)]
    pub compute: Compute,
}

#[derive(Clone)]
pub struct Target {
    place: Place,
    model: String,
    head: String,
}

#[derive(Clone)]
enum Place {
    Local(Arc<Models>),
    Remote(PotentialServiceClient<Channel>),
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

impl Options {
    /// Loads the model, or connects to the server.
    pub fn open(self) -> anyhow::Result<(Target, Runtime)> {
        let runtime = self.compute.start()?;
        let head = self.head.clone().unwrap_or_default();
        if let Some(address) = self.server {
            let place = Place::Remote(runtime.block_on(connect(&address))?);
            return Ok((Target { place, model: self.model.unwrap_or_default(), head }, runtime));
        }
        let (source, mut models) = (Source::new(self.model.as_deref().unwrap_or(DEFAULT)), Models::default());
        models.load(source.name(), &source, &self.compute.execution()?)?;
        models.cards().try_for_each(|card| card.head(self.head.as_deref()).map(drop))?;
        Ok((Target { place: Place::Local(Arc::new(models)), model: source.name(), head }, runtime))
    }
}

/// A client of a server that has answered once.
async fn connect(address: &str) -> anyhow::Result<PotentialServiceClient<Channel>> {
    let attempt = async {
        ensure!(!address.contains('/'), "give the address as HOST:PORT");
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?;
        let channel = endpoint.http2_keep_alive_interval(SILENCE).keep_alive_timeout(SILENCE).connect().await?;
        let mut client = PotentialServiceClient::new(channel).max_decoding_message_size(usize::MAX);
        client.list_models(v1::ListModelsRequest {}).await.map_err(|status| anyhow!("{}", status.message()))?;
        Ok(client)
    };
    let result = tokio::time::timeout(SILENCE, attempt).await;
    let result =
        result.unwrap_or_else(|_| Err(anyhow!("no answer in {SILENCE:?}; it may still be loading its models")));
    result.map_err(|error| anyhow!("cannot reach an mlipd server at {address:?}: {}", error.root_cause()))
}

impl Target {
    /// Opens a stream. Answers come as they are ready.
    pub async fn evaluate(
        self,
        structures: impl Stream<Item = v1::Structure> + Send + 'static,
    ) -> anyhow::Result<BoxStream<'static, anyhow::Result<Answer>>> {
        let Self { place, model, head } = self;
        let requests = structures.enumerate().map(move |(index, structure)| {
            let (structure, model, head) = (Some(structure), model.clone(), head.clone());
            let request = Some(EvaluateRequest { structure, model, head, ..EvaluateRequest::default() });
            EvaluateStreamRequest { id: index as u64, request }
        });
        let lost = |status: tonic::Status| anyhow!("the call to the server failed: {}", status.message());
        let responses = match place {
            Place::Local(models) => models.evaluate_stream(requests.map(Ok)).boxed(),
            Place::Remote(mut client) => client.evaluate_stream(requests).await.map_err(lost)?.into_inner().boxed(),
        };
        let answer = |EvaluateStreamResponse { id, outcome }| match outcome {
            Some(Outcome::Response(response)) => (id, Ok(response)),
            Some(Outcome::Error(status)) => (id, Err(status.message)),
            None => (id, Err("the server's answer is empty".to_owned())),
        };
        Ok(responses.map_ok(answer).map_err(lost).boxed())
    }
}
