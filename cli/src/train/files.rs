//! What a run writes: the model, and beside it the checkpoint, the metrics and the report.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use mlipd_training::report::Report;
use mlipd_training::{Comparison, Record, Run};

use crate::destination::{self, cannot_write};

pub struct Files {
    pub model: PathBuf,
    pub checkpoint: PathBuf,
    pub report: PathBuf,
    metrics: PathBuf,
    /// The metrics, locked so that no other run writes these files.
    log: File,
}

impl Files {
    pub fn new(model: &Path, inputs: &[&Path]) -> anyhow::Result<Self> {
        let is_ours = model.extension().is_some_and(|ending| ending == "mlipd");
        ensure!(
            is_ours,
            "{}: a model file's name ends in .mlipd; `mlipd export` makes a checkpoint of it",
            cannot_write(model)
        );
        let [checkpoint, report, metrics] =
            ["checkpoint", "report.html", "metrics.jsonl"].map(|ending| model.with_extension(ending));
        [model, &checkpoint, &report, &metrics]
            .into_iter()
            .try_for_each(|path| destination::check_output(path, inputs.iter().copied()))?;
        let log = File::options().append(true).create(true).open(&metrics).with_context(|| cannot_write(&metrics))?;
        // Some shared file systems have no locks.
        if let Err(TryLockError::WouldBlock) = log.try_lock() {
            bail!("{}: another run is writing it", cannot_write(model));
        }
        Ok(Self { model: model.to_owned(), checkpoint, report, metrics, log })
    }

    /// Takes the run to its checkpoint, and returns whether there is one.
    pub fn restore(&self, run: &mut Run) -> anyhow::Result<bool> {
        let restored = match fs::read(&self.checkpoint) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            bytes => bytes.map_err(anyhow::Error::from).and_then(|bytes| Ok(run.restore(&bytes)?)),
        };
        let advice =
            || format!("cannot go on from {} (--restart starts anew, in its place)", self.checkpoint.display());
        restored.map(|()| true).with_context(advice)
    }

    /// Drops the epochs that a killed run did after its last checkpoint.
    pub fn rewind(&mut self, history: &[Record]) -> anyhow::Result<()> {
        self.log.set_len(0).with_context(|| cannot_write(&self.metrics))?;
        history.iter().try_for_each(|record| self.add(record))
    }

    pub fn add(&mut self, record: &Record) -> anyhow::Result<()> {
        self.log
            .write_all((serde_json::to_string(record)? + "\n").as_bytes())
            .with_context(|| cannot_write(&self.metrics))
    }

    /// The checkpoint, and the best model once a step has gone into one.
    pub fn save(&self, run: &mut Run) -> anyhow::Result<()> {
        destination::write(&self.checkpoint, &run.checkpoint())?;
        if run.best_epoch() > 0 || run.is_finished() {
            destination::write(&self.model, &run.model().to_file())
        } else {
            Ok(())
        }
    }

    pub fn write_report(&self, run: &Run, sets: &[(&str, Comparison)], notes: &[String]) -> anyhow::Result<()> {
        let (history, settings) = (run.history(), &run.setup().settings);
        let seconds: f64 = history.iter().map(|record| record.seconds).sum();
        let facts = [
            ("Tuned from", run.setup().model_name().unwrap_or("nothing: it is a new model".to_owned())),
            ("Epochs", format!("{} of {}, in {seconds:.1} s", history.len() - 1, settings.epochs)),
            ("Kept", format!("epoch {}, which has the least validation loss", run.best_epoch())),
        ];
        let title = format!("Training of {}", self.model.file_name().unwrap_or_default().display());
        destination::write(
            &self.report,
            Report { title: &title, facts: &facts, sets, history, notes }.html().as_bytes(),
        )
    }
}

/// A run that never started leaves nothing.
impl Drop for Files {
    fn drop(&mut self) {
        if self.log.metadata().is_ok_and(|log| log.len() == 0) {
            drop(fs::remove_file(&self.metrics));
        }
    }
}
