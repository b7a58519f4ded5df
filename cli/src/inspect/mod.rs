//! `mlipd inspect`

mod ani;
mod program;

use std::io::{self, Write};

use anyhow::Context;
use mlipd_atoms::{Output, Precision, element};
use mlipd_models::source::Source;
use mlipd_models::{Definition, Model};

#[derive(clap::Args)]
pub struct Arguments {
    /// A name from `mlipd models`, a path or a URL
    source: String,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let source = Source::new(&arguments.source);
    let model = source.load().with_context(|| format!("cannot load the model {source}"))?;
    let mut out = io::stdout().lock();
    crate::table::write(&mut out, card(&model, &source.name()).map(|(key, value)| [key.to_owned(), value]))?;
    writeln!(out)?;
    match &model.definition {
        Definition::Program(program) => program::write(&mut out, program)?,
        Definition::Ani(model) => ani::write(&mut out, model)?,
    }
    Ok(())
}

fn card(model: &Model, name: &str) -> impl Iterator<Item = (&'static str, String)> {
    let card = model.card(name, Precision::default());
    let parameters = model.definition.parameters().iter().map(|each| each.shape.iter().product::<usize>());
    let inputs = card.conditions.iter().map(|(condition, covered)| match covered {
        Some(covered) => format!("{} from {} to {}", condition.name(), covered.start(), covered.end()),
        None => condition.name().to_owned(),
    });
    let (embedding, inputs) = (&card.embedding, ["atoms".to_owned()].into_iter().chain(inputs).collect::<Vec<_>>());
    let rows = [
        ("name", card.name.clone()),
        ("architecture", card.architecture.clone()),
        ("elements", element::list(&card.elements)),
        ("cutoff", format!("{} Å", card.reach())),
        ("heads", card.heads.join(", ")),
        ("inputs", inputs.join(", ")),
        ("outputs", card.outputs.iter().map(Output::name).collect::<Vec<_>>().join(", ")),
        (
            "embedding",
            format!("{embedding}: {} numbers, {} of them invariant", embedding.size(), embedding.invariants()),
        ),
        ("parameters", parameters.sum::<usize>().to_string()),
        ("licence", card.licence.clone().unwrap_or("not known".to_owned())),
        ("sha256", card.sha256.clone()),
    ];
    let optional = [
        ("properties", (!card.properties.is_empty()).then(|| card.properties.join(", "))),
        ("converted from", model.converted_from.clone()),
        ("tuned from", model.trained_from.clone()),
    ];
    rows.into_iter().chain(optional.into_iter().filter_map(|(key, value)| Some((key, value?))))
}
