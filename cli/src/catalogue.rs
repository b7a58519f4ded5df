//! `mlipd models`

use std::io::{self, Write};

use mlipd_models::source::{CATALOGUE, DEFAULT, Source, cache_directory};

pub fn run() -> anyhow::Result<()> {
    let header = ["NAME", "CACHED", "LICENCE", "FOR", "SOURCE"].map(String::from);
    let entries = CATALOGUE.iter().map(|entry| {
        let cached = if Source::Catalogue(entry).is_local() { "yes" } else { "no" };
        let source = entry.wheel.map_or_else(|| entry.url(), |wheel| format!("the wheel {wheel}"));
        [entry.name.into(), cached.into(), entry.licence.to_string(), entry.summary.into(), source]
    });
    let rows: Vec<[String; 5]> = [header].into_iter().chain(entries).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let mut out = io::stdout().lock();
    for row in &rows {
        let cells: Vec<_> = (0..row.len()).map(|column| format!("{:1$}", row[column], width(column))).collect();
        writeln!(out, "{}", cells.join("  ").trim_end())?;
    }
    writeln!(out, "\nThe default is {DEFAULT}. --model also takes the path or the URL of a checkpoint.")?;
    if let Ok(directory) = cache_directory() {
        writeln!(out, "Downloads are kept in {}; MLIPD_CACHE chooses another folder.", directory.display())?;
    }
    Ok(())
}
