//! `mlipd references`

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::ensure;
use mlipd_atoms::element;
use mlipd_training::{Console, data, references};

use crate::destination;
use crate::labelled::{self, Terminal};

#[derive(clap::Args)]
pub struct Arguments {
    /// Files of structures with their energies
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// Write the JSON to a file, for references.source, and not to standard output
    #[arg(short, long, value_name = "OUT.json")]
    output: Option<PathBuf>,
    /// Fit them even if there is an isolated atom of each element
    #[arg(long)]
    fit: bool,
    /// Above 0, fit them, adding this times their squares to the squared errors
    #[arg(long, value_name = "LAMBDA", default_value_t = 0.0, value_parser = ridge)]
    ridge: f64,
    #[command(flatten)]
    labels: labelled::Options,
}

fn ridge(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|ridge| (0.0..f64::INFINITY).contains(ridge)).ok_or("give a number of 0 or more")
}

pub fn run(Arguments { data, output, fit, ridge, labels }: Arguments) -> anyhow::Result<()> {
    output.iter().try_for_each(|path| destination::check_named(path, &["json"], data.iter().map(PathBuf::as_path)))?;
    let mut terminal = Terminal::default();
    let [mut samples] = labelled::read([&data], &labels.reading(), &mut terminal)?;
    samples.retain(|sample| sample.energy.is_some());
    let mut table = if fit || ridge > 0.0 { Default::default() } else { references::isolated(&samples)? };
    if !table.is_empty() && data::elements(&samples).iter().all(|number| table.contains_key(number)) {
        terminal.say("reference energies: from the isolated atoms");
    } else {
        let rows = samples.iter().filter(|sample| !sample.is_isolated);
        let rows: Vec<_> = rows.filter_map(|sample| Some((sample.structure.numbers(), sample.energy?))).collect();
        ensure!(!rows.is_empty(), "no frame of more than an isolated atom has an energy");
        table = references::fit(&rows, ridge).told(&mut terminal);
    }
    let entries: Vec<_> =
        table.into_iter().map(|(number, energy)| format!("  \"{}\": {energy:?}", element::name(number))).collect();
    let text = format!("{{\n{}\n}}\n", entries.join(",\n"));
    match output {
        Some(path) => destination::write(&path, text.as_bytes()),
        None => Ok(io::stdout().write_all(text.as_bytes())?),
    }
}
