//! From the command line and the configuration file to checked settings, and to devices.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use mlipd_atoms::Precision;
use mlipd_engine::gpu;
use mlipd_engine::learning::{Learner, cpu};
use mlipd_files::Format;
use mlipd_server::{Choice, Devices};
use mlipd_training::settings::{Document, Settings};
use mlipd_training::{Console, Processor};
use serde_json::json;

use crate::labelled::{self, Terminal};
use crate::options::Hardware;

#[derive(clap::Args)]
pub struct Arguments {
    /// A YAML file of settings, and any number of KEY=VALUE over it, such as epochs=100 or loss.stress.weight=10
    #[arg(value_name = "CONFIG | KEY=VALUE")]
    items: Vec<String>,
    /// The model to tune: a name from `mlipd models`, a path or a URL
    #[arg(long, value_name = "SOURCE")]
    model: Option<String>,
    /// Its head, if it has several
    #[arg(long, value_name = "H")]
    head: Option<String>,
    /// Extended XYZ, an ASE database or .npz to train on. May be repeated
    #[arg(long, value_name = "FILE")]
    data: Vec<PathBuf>,
    /// The model file to write. The report, the metrics and the checkpoint are named after it
    #[arg(short, long, value_name = "OUT.mlipd")]
    output: Option<PathBuf>,
    /// Start anew, and not from the checkpoint
    #[arg(long)]
    pub restart: bool,
    #[command(flatten)]
    pub hardware: Hardware,
    #[command(flatten)]
    labels: labelled::Options,
}

impl Arguments {
    /// A file's name may have an `=` too.
    fn split(item: &str) -> Option<(&str, &str)> {
        item.split_once('=').filter(|_| !Path::new(item).is_file())
    }

    pub fn configuration(&self) -> Option<&Path> {
        self.items.iter().find(|item| Self::split(item).is_none()).map(Path::new)
    }

    pub fn settings(&self) -> anyhow::Result<Settings> {
        if let Some(second) = self.items.iter().filter(|item| Self::split(item).is_none()).nth(1) {
            bail!("{second:?} is neither the configuration file nor KEY=VALUE; each file of data needs its own --data");
        }
        let read = |path: &Path| {
            let name = path.display();
            ensure!(
                Format::named(path).is_none(),
                "{name} is no configuration; each file of data needs its own --data"
            );
            let text = mlipd_files::read_text(path).map_err(anyhow::Error::from);
            let document = text.and_then(|text| Ok(Document::new(&text, path.parent().unwrap_or(path))?));
            document.with_context(|| format!("cannot read the configuration {name}"))
        };
        let mut document = self.configuration().map(read).transpose()?.unwrap_or_default();
        if self.model.is_some() {
            document.set("architecture", ());
        }
        let (reading, data) = (self.labels.clone().reading(), Some(&self.data).filter(|paths| !paths.is_empty()));
        let paths = serde_json::to_value((&self.output, data)).context("a path is not UTF-8")?;
        let own = json!({ "model": self.model, "head": self.head, "output": paths[0], "data.train": paths[1] });
        for (prefix, flags) in [("", own), ("data.keys.", json!(reading.keys)), ("data.units.", json!(reading.units))] {
            let given = flags.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
            given.for_each(|(key, value)| document.set(&format!("{prefix}{key}"), value.clone()));
        }
        self.items
            .iter()
            .filter_map(|item| Self::split(item))
            .try_for_each(|(key, text)| document.set_text(key, text))?;
        Ok(document.settings()?)
    }

    pub fn processor(&self) -> Processor {
        Processor { precision: self.hardware.dtype, isa: self.hardware.instruction_set() }
    }

    pub fn learners(
        &self,
        Processor { precision, isa }: Processor,
        terminal: &mut Terminal,
    ) -> anyhow::Result<Vec<Box<dyn Learner>>> {
        let choices = if precision == Precision::Float64 && self.hardware.device == [Choice::Auto] {
            &[Choice::Cpu]
        } else {
            &self.hardware.device[..]
        };
        let (has_cpu, gpus) = Devices::open(choices, gpu::Settings::default(), 1)?.into_parts();
        ensure!(
            gpus.is_empty() || precision == Precision::Float32,
            "a GPU trains in float32 only; use --device cpu for float64"
        );
        let cpu = has_cpu
            .then(|| (format!("cpu ({isa}, threads: {})", rayon::current_num_threads()), cpu::learner(precision, isa)));
        let gpus = gpus
            .into_iter()
            .map(|gpu| (format!("{} ({})", gpu.address, gpu.description), mlipd_training_gpu::learner(gpu)));
        let (names, learners): (Vec<_>, _) = cpu.into_iter().chain(gpus).unzip();
        terminal.say(&format!("{precision} on {}", names.join(" and ")));
        Ok(learners)
    }
}
