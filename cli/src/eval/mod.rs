//! `mlipd eval`

mod json;
mod output;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use futures_util::stream::{self, StreamExt};
use indicatif::ProgressBar;
use mlipd_atoms::Prediction;
use mlipd_atoms::extxyz::Frame;
use mlipd_proto::v1;

use self::output::Output;
use crate::target::{self, Target};

#[derive(clap::Args)]
pub struct Arguments {
    /// An XYZ or extended XYZ file, with any number of frames
    file: PathBuf,
    /// Print a line of JSON for each frame
    #[arg(long, group = "whole")]
    json: bool,
    /// Write the frames with their labels, and the predictions under keys that begin with mlipd_
    #[arg(short, long, value_name = "OUT.extxyz", group = "whole")]
    output: Option<PathBuf>,
    /// More outputs for --json or -o, such as stresses,binding_energy. `mlipd inspect` lists a model's
    #[arg(long, value_name = "NAMES", value_delimiter = ',', requires = "whole")]
    outputs: Vec<String>,
    #[command(flatten)]
    pub target: target::Options,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (named, to_file) = (&arguments.outputs, arguments.output.is_some());
    ensure!(named.iter().all(|name| name != "hessian_products"), "hessian_products needs vectors; ask from Python");
    ensure!(
        !(to_file && named.iter().any(|name| name == "graph")),
        "extended XYZ has no place for a graph; use --json"
    );
    let frames = target::read_frames(&arguments.file)?;
    let output = match &arguments.output {
        Some(path) => Output::file(path)?,
        None if arguments.json => Output::Json,
        None => Output::Table,
    };
    let (target, runtime) = arguments.target.open(arguments.outputs)?;
    runtime.block_on(evaluate(target, frames, output))
}

/// What a frame that succeeded has.
struct Found {
    prediction: Prediction,
    graph: Option<v1::Graph>,
    terms: Vec<v1::Contribution>,
}

/// Writes the frames in their order. One that fails does not stop the others.
async fn evaluate(target: Target, frames: Vec<Frame>, mut output: Output) -> anyhow::Result<()> {
    let mut answers = target.evaluate(stream::iter(frames.iter().map(target::message).collect::<Vec<_>>()));
    let (total, mut failed) = (frames.len(), 0);
    let (mut early, mut warned) = (BTreeMap::new(), BTreeSet::new());
    let progress = if output.is_file() { ProgressBar::new(total as u64) } else { ProgressBar::hidden() };
    for (index, frame) in frames.into_iter().enumerate() {
        let answer = loop {
            if let Some(answer) = early.remove(&(index as u64)) {
                break answer;
            }
            early.extend([answers.next().await.context("the server left frames unanswered")??]);
        };
        let result = match answer {
            Ok(mut response) => {
                for warning in response.warnings.drain(..).filter(|warning| warned.insert(warning.clone())) {
                    progress.suspend(|| eprintln!("warning: {warning}"));
                }
                let (graph, terms) = (response.graph.take(), std::mem::take(&mut response.terms));
                let prediction = Prediction::try_from(response)?;
                ensure!(prediction.fits(frame.structure().atoms()), "the server's answer does not fit frame {index}");
                Ok(Found { prediction, graph, terms })
            }
            Err(message) => {
                progress.suspend(|| eprintln!("error: frame {index}: {message}"));
                failed += 1;
                Err(message)
            }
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
