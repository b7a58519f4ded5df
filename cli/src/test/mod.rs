//! `mlipd test`

mod stability;

use std::collections::{BTreeSet, HashMap};
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use futures_util::{TryStreamExt, stream};
use indicatif::ProgressBar;
use mlipd_atoms::{Output, Prediction};
use mlipd_client::Answer;
use mlipd_files::Frame;
use mlipd_proto::v1;
use mlipd_server::NO_MODEL;
use mlipd_training::data::{Sample, doubts};
use mlipd_training::report::{self, Report};
use mlipd_training::{Comparison, Console};
use serde_json::json;

use crate::draft::Draft;
use crate::labelled::{self, Terminal};
use crate::target::{self, Target};
use crate::{destination, table};

#[derive(clap::Args)]
pub struct Arguments {
    /// Extended XYZ, an ASE database or .npz with labels. May be repeated
    #[arg(long, value_name = "FILE", required = true)]
    data: Vec<PathBuf>,
    /// Print the errors as one JSON object
    #[arg(long)]
    json: bool,
    /// Write a page with the errors and the parity plots
    #[arg(long, value_name = "OUT.html")]
    report: Option<PathBuf>,
    /// Write the frames with their labels in eV and Å, and the predictions under keys that begin with mlipd_
    #[arg(short, long, value_name = "OUT.extxyz")]
    output: Option<PathBuf>,
    /// One of the model's properties to compare, with its key in the data if that is another. May be repeated
    #[arg(long, value_name = "NAME[=KEY]")]
    property: Vec<String>,
    #[command(flatten)]
    stability: stability::Options,
    #[command(flatten)]
    pub target: target::Options,
    #[command(flatten)]
    labels: labelled::Options,
}

/// A prediction, with its properties.
type Found = (Prediction, HashMap<String, f64>);

pub fn run(
    Arguments { data, json, report, output, property, stability, target, labels }: Arguments,
) -> anyhow::Result<()> {
    let inputs = || data.iter().map(PathBuf::as_path);
    output.iter().try_for_each(|path| destination::check_output(path, inputs()))?;
    report.iter().try_for_each(|path| destination::check_named(path, &["html", "htm"], inputs()))?;
    ensure!(report.is_none() || report != output, "the report and the frames need a file each");
    let (draft, mut terminal, mut reading) =
        (output.as_deref().map(Draft::create).transpose()?, Terminal::default(), labels.reading());
    let keys = property.iter().map(|text| text.split_once('=').unwrap_or((text, text)));
    reading.properties = keys.map(|(name, key)| (name.to_owned(), key.to_owned())).collect();
    let [mut samples] = labelled::read([&data], &reading, &mut terminal)?;
    let isolated = samples.iter().filter(|sample| sample.is_isolated).count();
    if (1..samples.len()).contains(&isolated) {
        terminal.say(&format!("{isolated} frames of isolated atoms are left out, as in training"));
        samples.retain(|sample| !sample.is_isolated);
    }
    for (name, key) in &reading.properties {
        ensure!(samples.iter().any(|sample| sample.properties.contains_key(name)), "no frame has the key {key:?}");
    }

    let (target, runtime) =
        target.open(Vec::from_iter((!property.is_empty()).then(|| Output::Properties.name().to_owned())))?;
    let (found, model) = runtime.block_on(evaluate(target.clone(), &samples, &mut terminal))?;
    if let Some(name) = reading.properties.keys().find(|name| !found[0].1.contains_key(*name)) {
        anyhow::bail!("the model has no property {name:?} (it has {:?})", BTreeSet::from_iter(found[0].1.keys()));
    }
    // Terms alone are no measure of the labels.
    let predictions =
        samples.iter().zip(found.iter().map(|(prediction, _)| prediction)).filter(|_| model.model != NO_MODEL);
    doubts::some(predictions, |(sample, _)| sample)
        .iter()
        .try_for_each(|file| doubts::of_predictions(file, &mut terminal))?;
    let mut comparison = Comparison::default();
    samples
        .iter()
        .zip(&found)
        .for_each(|(sample, (prediction, properties))| comparison.add(sample, prediction, properties));
    draft.map_or(Ok(()), |draft| write(draft, &samples, &found))?;
    let runs = runtime.block_on(stability.check(target, &samples))?;
    runs.iter().for_each(|run| terminal.say(&run.to_string()));

    let sets = [("test", comparison)];
    if let Some(path) = report {
        let (title, facts) =
            (format!("Test of {}", model.model), [("SHA-256", model.model_sha256), ("Precision", model.precision)]);
        let page = Report { title: &title, facts: &facts, sets: &sets, history: &[], notes: &terminal.notes };
        destination::write(&path, page.html().as_bytes())?;
    }
    if json {
        let mut all = json!(sets[0].1.metrics());
        all["frames"] = samples.len().into();
        if !runs.is_empty() {
            all["md"] = json!(runs);
        }
        writeln!(io::stdout(), "{all}")?;
    } else {
        table::write(&mut io::stdout().lock(), report::errors(&sets).into_iter().skip(1))?;
    }
    ensure!(runs.iter().all(|run| run.stable), "the molecular dynamics was not stable");
    Ok(())
}

fn message(sample: &Sample) -> v1::Structure {
    v1::Structure { charges: sample.charges.clone(), ..(&sample.structure).into() }
}

/// The results in order, and what says who gave them. Errors over a part of the frames would mislead, so one failure is all's.
async fn evaluate(
    target: Target,
    samples: &[Sample],
    terminal: &mut Terminal,
) -> anyhow::Result<(Vec<Found>, v1::Started)> {
    let mut answers = target.evaluate(stream::iter(Vec::from_iter(samples.iter().map(message))));
    let (mut found, mut model, mut warnings) = (vec![None; samples.len()], None, BTreeSet::new());
    let bar = ProgressBar::new(samples.len() as u64);
    while let Some(Answer { index, result, .. }) = answers.try_next().await? {
        let sample = samples.get(index).context("the server answers what it was not asked")?;
        let mut response = result.with_context(|| sample.to_string())?;
        let (name, model_sha256, precision) =
            (response.model.clone(), response.model_sha256.clone(), response.precision.clone());
        let own = v1::Started { model: name, model_sha256, precision, ..Default::default() };
        ensure!(*model.get_or_insert_with(|| own.clone()) == own, "the server has changed its model meanwhile");
        warnings.extend(response.warnings.drain(..));
        let (properties, prediction) = (std::mem::take(&mut response.properties), Prediction::try_from(response)?);
        ensure!(prediction.fits(sample.structure.atoms()), "the server's answer does not fit {sample}");
        found[index] = Some((prediction, properties));
        bar.inc(1);
    }
    bar.finish_and_clear();
    warnings.iter().for_each(|warning| terminal.warn(warning));
    found.into_iter().collect::<Option<_>>().zip(model).context("the server left frames unanswered")
}

fn write(mut draft: Draft, samples: &[Sample], found: &[Found]) -> anyhow::Result<()> {
    for (sample, (prediction, properties)) in samples.iter().zip(found) {
        let mut frame = Frame::new(sample.structure.clone());
        frame.set_info("source", Some(&sample.to_string()));
        frame.set_numbers("energy", sample.energy.as_slice());
        frame.set_column("forces", sample.forces.as_deref().unwrap_or_default().as_flattened());
        let tensor = sample.stress.map(|voigt| [0, 5, 4, 5, 1, 3, 4, 3, 2].map(|component| voigt[component]));
        frame.set_numbers("stress", tensor.as_slice().as_flattened());
        sample.properties.iter().for_each(|(name, &value)| frame.set_numbers(name, &[value]));
        frame.set_prediction(prediction);
        frame.set_properties(properties);
        draft.write(&frame)?;
    }
    draft.finish()
}
