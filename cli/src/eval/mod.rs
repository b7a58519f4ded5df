//! `mlipd eval`

mod json;
mod order;
mod output;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::pin::pin;

use anyhow::ensure;
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use mlipd_atoms::Prediction;
use mlipd_proto::v1;

use self::output::Output;
use crate::draft::Draft;
use crate::input::{self, Input};
use crate::target::{self, Target};

#[derive(clap::Args)]
pub struct Arguments {
    /// XYZ, POSCAR, an ASE database, .npz or whatever ASE reads, with any number of frames; - is standard input
    file: PathBuf,
    /// Print a line of JSON for each frame
    #[arg(long, group = "whole")]
    json: bool,
    /// Write the frames with their labels, and the predictions under keys that begin with mlipd_; - is standard output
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
    let input = Input::open(&arguments.file)?;
    let (output, progress) = match &arguments.output {
        Some(path) => {
            let path = if path == Path::new("-") { Path::new("/dev/stdout") } else { path };
            (Output::File(Draft::new(path, &input)?), progress(&input)?)
        }
        None if arguments.json => (Output::Json, ProgressBar::hidden()),
        None => (Output::Table, ProgressBar::hidden()),
    };
    let (target, runtime) = arguments.target.open(arguments.outputs)?;
    runtime.block_on(evaluate(target, input, output, progress))
}

/// A fault late in a file would throw away all the work before it, so the file is first read to its end.
fn progress(input: &Input) -> anyhow::Result<ProgressBar> {
    if !input::can_reread(input.path()) {
        return Ok(ProgressBar::new_spinner());
    }
    Ok(ProgressBar::new(input.again()?.try_fold(0, |count, frame| frame.map(|_| count + 1))?))
}

/// What a frame that succeeded has.
struct Found {
    prediction: Prediction,
    graph: Option<v1::Graph>,
    terms: Vec<v1::Contribution>,
    properties: BTreeMap<String, f64>,
}

/// One frame that fails does not stop the others.
async fn evaluate(target: Target, input: Input, mut output: Output, progress: ProgressBar) -> anyhow::Result<()> {
    let (mut answers, mut warned) = (pin!(order::answers(target, input)), BTreeSet::new());
    let (mut index, mut failed) = (0, 0);
    while let Some((frame, answer)) = answers.try_next().await? {
        let result = match answer {
            Ok(mut response) => {
                for warning in response.warnings.drain(..).filter(|warning| warned.insert(warning.clone())) {
                    progress.suspend(|| eprintln!("warning: {warning}"));
                }
                let (graph, terms) = (response.graph.take(), std::mem::take(&mut response.terms));
                let properties = response.properties.drain().collect();
                let prediction = Prediction::try_from(response)?;
                ensure!(prediction.fits(frame.structure().atoms()), "the server's answer does not fit frame {index}");
                Ok(Found { prediction, graph, terms, properties })
            }
            Err(error) => {
                progress.suspend(|| eprintln!("error: frame {index}: {error}"));
                failed += 1;
                Err(error.to_string())
            }
        };
        output.write(index, frame, result)?;
        progress.inc(1);
        index += 1;
    }
    progress.finish_and_clear();
    if failed < index {
        output.finish()?;
    }
    ensure!(failed == 0, "{failed} of {index} frames failed");
    Ok(())
}
