//! `mlipd train`

mod arguments;
mod files;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressStyle};
use mlipd_models::source::Source;
use mlipd_training::data::Sets;
use mlipd_training::report::{self, number};
use mlipd_training::settings::ReferenceSource;
use mlipd_training::{Console, Record, Run, Setup, references};

pub use self::arguments::Arguments;
use self::files::Files;
use crate::labelled::{self, Terminal};
use crate::{signals, table};

/// The bar's steps in one epoch.
const TICKS: f64 = 1000.0;

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let settings = arguments.settings()?;
    let (mut terminal, source) = (Terminal::default(), settings.model.as_deref().map(Source::new));
    let table = if let ReferenceSource::File(path) = &settings.references.source { Some(path.as_path()) } else { None };
    let paths = [&settings.data.train, &settings.data.validation, &settings.data.test];
    let others = [arguments.configuration(), table, source.as_ref().and_then(Source::path)].into_iter().flatten();
    let inputs: Vec<&Path> = paths.into_iter().flatten().map(PathBuf::as_path).chain(others).collect();
    let mut files = Files::new(settings.output.as_deref().expect("the settings have been checked"), &inputs)?;

    let (processor, reading) = (arguments.processor(), settings.reading());
    let references = table.map(read_references).transpose()?.unwrap_or_default();
    let sets = Sets::new(labelled::read(paths.map(Vec::as_slice), &reading, &mut terminal)?, &settings, &mut terminal)?;
    let model =
        source.map(|source| source.load().with_context(|| format!("cannot load the model {source}"))).transpose()?;
    let learners = arguments.learners(processor, &mut terminal)?;
    let mut run = Run::new(Setup { settings, sets, model, references, processor }, learners, &mut terminal)?;
    if !arguments.restart && files.restore(&mut run)? {
        terminal.say(&format!("going on from {}, after {} steps", files.checkpoint.display(), run.steps()));
    }
    files.rewind(run.history())?;
    train(&mut run, &mut files)?;

    if run.history().len() <= run.setup().settings.epochs {
        terminal.say(&format!("stopped early, since no epoch after {} was better", run.best_epoch()));
    }
    if run.best_epoch() == 0 && run.history().len() > 1 {
        terminal.warn("no epoch did better than the first weights, so the model has those");
    }
    let sets = run.comparisons()?;
    files.write_report(&run, &sets, &terminal.notes)?;
    terminal.say(&format!(
        "wrote {} from epoch {}, and {}",
        files.model.display(),
        run.best_epoch(),
        files.report.display()
    ));
    Ok(table::write(&mut io::stdout().lock(), report::errors(&sets).into_iter())?)
}

fn read_references(path: &Path) -> anyhow::Result<references::Table> {
    let text = mlipd_files::read_text(path).map_err(|error| error.to_string());
    let table = text.and_then(|text| references::parse(&text)).map_err(anyhow::Error::msg);
    let hint = if path.exists() { "" } else { " (references.source is auto, keep, fit, isolated or a file)" };
    table.with_context(|| format!("cannot read the reference energies {}{hint}", path.display()))
}

fn summary(Record { epoch, validation_loss, validation, .. }: &Record) -> String {
    let shown = validation.iter().filter(|(name, _)| report::is_headline(name));
    let errors: String = shown.map(|(name, &value)| format!(", {name} {}", number(value))).collect();
    format!("epoch {epoch}: validation loss {}{errors}", number(*validation_loss))
}

/// To the end, or to the first signal or error. The files are then up to date in any case.
fn train(run: &mut Run, files: &mut Files) -> anyhow::Result<()> {
    let (signal, settings) = (signals::watch()?, &run.setup().settings);
    let (interval, ticks) = (settings.checkpoint_seconds, |epochs: f64| (TICKS * epochs) as u64);
    let style = ProgressStyle::with_template("{bar:24} {percent:>3}% {eta:>4} left  {wide_msg}")?;
    let bar = ProgressBar::new(ticks(settings.epochs as f64)).with_style(style).with_position(ticks(run.epochs()));
    let (mut saved, mut outcome) = (Instant::now(), Ok(()));
    bar.reset_eta();
    while !run.is_finished() && !signal.load(Relaxed) && outcome.is_ok() {
        outcome = run.step().map_err(anyhow::Error::from).and_then(|record| {
            let Some(record) = record else { return Ok(()) };
            if bar.is_hidden() {
                labelled::tell(&summary(record))
            } else {
                bar.set_message(summary(record))
            }
            files.add(record)
        });
        bar.set_position(ticks(run.epochs()));
        if saved.elapsed().as_secs_f64() >= interval {
            files.save(run)?;
            saved = Instant::now();
        }
    }
    bar.finish_and_clear();
    files.save(run)?;
    if run.best_epoch() == 0 && !run.is_finished() {
        labelled::tell(&format!("no epoch has improved the model yet, so {} is not this run's", files.model.display()));
    }
    outcome?;
    if !run.is_finished() {
        bail!("interrupted; the same command goes on from {}, if it has no --restart", files.checkpoint.display());
    }
    Ok(())
}
