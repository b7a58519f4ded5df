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
    let source = Source::new(&source);
    // The checkpoint has more than the model file, and its authors' package needs it.
    destination::check_output(&output, source.path())?;
    let ending = output.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_other = ["model", "pth", "pt", "info"].contains(&&*ending);
    ensure!(!is_other, "{}: the output is an mlipd model file, not .{ending}", destination::cannot_write(&output));
    let model = source.load().with_context(|| format!("cannot load the model {source}"))?;
    destination::write(&output, &model.to_file())
}
