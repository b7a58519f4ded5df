//! `mlipd convert`

use std::path::PathBuf;

use anyhow::{Context, ensure};
use mlipd_models::source::Source;

use crate::destination;

#[derive(clap::Args)]
pub struct Arguments {
    /// A name from `mlipd models`, a path or a URL
    source: String,
    /// The model file to write
    #[arg(short, long, value_name = "OUT.mlipd")]
    output: PathBuf,
}

pub fn run(Arguments { source, output }: Arguments) -> anyhow::Result<()> {
    let (source, failure) = (Source::new(&source), || format!("cannot write {}", output.display()));
    // The checkpoint has more than the model file, and its authors' package needs it.
    let same = source.path().is_some_and(|path| {
        path.canonicalize().is_ok_and(|path| output.canonicalize().is_ok_and(|other| path == other))
    });
    ensure!(!same, "{}: it is the source", failure());
    destination::check(&output, ("an mlipd model file", &["model", "pth", "pt", "info"])).with_context(failure)?;
    let model = source.load().with_context(|| format!("cannot load the model {source}"))?;
    destination::replace(&output, &model.to_file()).with_context(failure)
}
