//! `mlipd eval`

mod output;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::stream::{self, BoxStream, StreamExt};
use indicatif::ProgressBar;
use mlipd_atoms::Prediction;
use mlipd_atoms::extxyz::{self, Frame};
use mlipd_models::source::{DEFAULT, Source};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::{self, EvaluateRequest, EvaluateStreamRequest, EvaluateStreamResponse};
use mlipd_server::{Execution, Models};

use self::output::Output;
use crate::options::Compute;
use crate::remote;

#[derive(clap::Args)]
pub struct Arguments {
    /// An XYZ or extended XYZ file, with any number of frames
    file: PathBuf,
    /// A name from `mlipd models`, a path or a URL [default: 7net-0]. With --server, one of its models
    #[arg(long, value_name = "SOURCE")]
    model: Option<String>,
    /// Send the frames to the server at HOST:PORT
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = Compute::LOCAL)]
    server: Option<String>,
    /// The head, for a model that has several
    #[arg(long, value_name = "H")]
    head: Option<String>,
    /// Print a line of JSON for each frame
    #[arg(long)]
    json: bool,
    /// Write the frames with their labels, and the predictions under keys that begin with mlipd_
    #[arg(short, long, value_name = "OUT.extxyz", conflicts_with = "json")]
    output: Option<PathBuf>,
    #[command(flatten)]
    compute: Compute,
}

type Responses = BoxStream<'static, Result<EvaluateStreamResponse, tonic::Status>>;

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let read = || anyhow::Ok(extxyz::read(&std::fs::read(&arguments.file)?)?);
    let frames = read().with_context(|| format!("cannot read {}", arguments.file.display()))?;
    let output = match &arguments.output {
        Some(path) => Output::file(path)?,
        None if arguments.json => Output::Json,
        None => Output::Table,
    };
    let (execution, runtime) = arguments.compute.start()?;
    runtime.block_on(async { report(arguments.evaluate(&frames, execution).await?, frames, output).await })
}

impl Arguments {
    async fn evaluate(&self, frames: &[Frame], execution: Execution) -> anyhow::Result<Responses> {
        let Some(address) = &self.server else {
            let (source, mut models) = (Source::new(self.model.as_deref().unwrap_or(DEFAULT)), Models::default());
            models.load(source.name(), &source, execution)?;
            models.cards().try_for_each(|card| card.head(self.head.as_deref()).map(drop))?;
            return Ok(Arc::new(models).evaluate_stream(stream::iter(self.requests(frames, "")).map(Ok)).boxed());
        };
        let requests = stream::iter(self.requests(frames, self.model.as_deref().unwrap_or_default()));
        let responses = remote::connect(address).await?.evaluate_stream(requests).await;
        Ok(responses.map_err(lost)?.into_inner().boxed())
    }

    fn requests(&self, frames: &[Frame], model: &str) -> Vec<EvaluateStreamRequest> {
        let request = |(frame, id): (&Frame, u64)| {
            let [charge, spin] = ["charge", "spin"].map(|key| frame.info(key)?.parse().ok());
            let structure = Some(v1::Structure { charge, spin, ..frame.structure().into() });
            let (model, head) = (model.to_owned(), self.head.clone().unwrap_or_default());
            EvaluateStreamRequest { id, request: Some(EvaluateRequest { structure, model, head, ..Default::default() }) }
        };
        frames.iter().zip(0..).map(request).collect()
    }
}

fn lost(status: tonic::Status) -> anyhow::Error {
    anyhow!("the call to the server failed: {}", status.message())
}

/// Writes the frames in their order. One that fails does not stop the others.
async fn report(mut responses: Responses, frames: Vec<Frame>, mut output: Output) -> anyhow::Result<()> {
    let (total, mut failed) = (frames.len(), 0);
    let (mut early, mut warned) = (BTreeMap::new(), BTreeSet::new());
    let progress = if output.is_file() { ProgressBar::new(total as u64) } else { ProgressBar::hidden() };
    for (index, frame) in frames.into_iter().enumerate() {
        while !early.contains_key(&(index as u64)) {
            let response = responses.next().await.context("the server left frames unanswered")?.map_err(lost)?;
            early.insert(response.id, response.outcome);
        }
        let result = match early.remove(&(index as u64)).flatten() {
            Some(Outcome::Response(mut response)) => {
                for warning in response.warnings.drain(..).filter(|warning| warned.insert(warning.clone())) {
                    progress.suspend(|| eprintln!("warning: {warning}"));
                }
                let prediction = Prediction::try_from(response)?;
                let sizes = [prediction.forces.len(), prediction.energies.len()];
                ensure!(sizes == [frame.structure().atoms(); 2], "the server's answer does not fit frame {index}");
                Ok(prediction)
            }
            Some(Outcome::Error(status)) => {
                progress.suspend(|| eprintln!("error: frame {index}: {}", status.message));
                failed += 1;
                Err(status.message)
            }
            None => bail!("the server's answer to frame {index} is empty"),
        };
        output.write(index, frame, result)?;
        progress.inc(1);
    }
    progress.finish_and_clear();
    if failed < total {
        output.finish()?;
    }
    ensure!(failed == 0, "{failed} of {total} frames failed");
    Ok(())
}
