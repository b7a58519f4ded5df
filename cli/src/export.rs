//! `mlipd export`

use std::path::PathBuf;

use anyhow::Context;
use mlipd_models::export::{self, ExportError};
use mlipd_models::source::{CATALOGUE, Source};

use crate::destination;

#[derive(clap::Args)]
pub struct Arguments {
    /// A model from `mlipd train`
    model: String,
    /// The file to write, of the same kind as the one that the model was tuned from
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
    /// The checkpoint that it was tuned from [default: the one in `mlipd models` that has its hash]
    #[arg(long, value_name = "SOURCE")]
    like: Option<String>,
    /// For MACE, write only what load_state_dict takes, and not the whole module
    #[arg(long)]
    state_dict: bool,
}

pub fn run(Arguments { model, output, like, state_dict }: Arguments) -> anyhow::Result<()> {
    let source = Source::new(&model);
    let model = source.load().with_context(|| format!("cannot load the model {source}"))?;
    let failure = || format!("cannot export {source}");
    let hash = model.trained_from.as_deref().ok_or(ExportError::NotTuned).with_context(failure)?;
    let known = CATALOGUE.iter().find(|entry| entry.sha256 == Some(hash)).map(Source::Catalogue);
    let like = like.as_deref().map(Source::new).or(known);
    let like = like.context("name the checkpoint that it was tuned from, with --like").with_context(failure)?;
    destination::check_named(&output, &["model", "pth", "pt"], [&source, &like].into_iter().filter_map(Source::path))?;
    let original = like.bytes().with_context(|| format!("cannot load the model {like}"))?;
    let bytes = export::checkpoint(&model, &original);
    let bytes = bytes.and_then(|bytes| if state_dict { export::state_dict(&bytes) } else { Ok(bytes) });
    destination::write(&output, &bytes.with_context(failure)?)?;
    for property in model.definition.program().iter().flat_map(|program| &program.properties) {
        eprintln!("warning: the property {} is left out", property.name);
    }
    Ok(())
}
