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
    let mut out = io::stdout().lock();
    crate::table::write(&mut out, [header].into_iter().chain(entries))?;
    writeln!(out, "\nThe default is {DEFAULT}. --model also takes the path or the URL of a checkpoint.")?;
    if let Ok(directory) = cache_directory() {
        writeln!(out, "Downloads are kept in {}; MLIPD_CACHE chooses another folder.", directory.display())?;
    }
    Ok(())
}
