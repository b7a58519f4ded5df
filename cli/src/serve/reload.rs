//! Loading the keys and the models, and loading them again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{bail, ensure};
use mlipd_atoms::{Card, Precision};
use mlipd_server::{AccessFiles, Execution, Models, Server, Stamp, Wanted};

use super::watch::Watch;
use crate::Command;
use crate::settings::{self, File};

/// Gives the server its tokens and its certificates, now and from now on.
pub fn follow_keys(server: &Arc<Server>, access: &AccessFiles) -> anyhow::Result<()> {
    let tokens = AccessFiles { tokens: access.tokens.clone(), ..AccessFiles::default() };
    for (what, files) in [("tokens", tokens), ("certificates", AccessFiles { tokens: None, ..access.clone() })] {
        if files.paths().next().is_some() {
            let (watch, server) =
                (Watch::new(what, files.paths().map(|path| (path.clone(), Stamp::of(path))))?, server.clone());
            server.read_keys(&files)?;
            tokio::spawn(watch.run(move || Ok(server.read_keys(&files)?)));
        }
    }
    Ok(())
}

pub struct Loader {
    pub models: Arc<Models>,
    pub execution: Execution,
    /// The setting `dtype`, as it was at the start.
    pub precision: Precision,
    /// As it was at the start.
    pub file: File,
    /// Whether the last good file had models. One that is being written may be empty for a while.
    pub had_models: AtomicBool,
}

impl Loader {
    pub fn replace(&self, wanted: &[Wanted]) -> anyhow::Result<()> {
        let before = self.models.cards();
        self.models.replace(wanted, &self.execution)?;
        let after = self.models.cards();
        for card in after.iter().filter(|card| !before.contains(card)) {
            let Card { name, architecture, elements, cutoff, heads, precision, sha256, terms, .. } = card;
            let (elements, cutoff) =
                (elements.len(), cutoff.map_or("not known".to_owned(), |cutoff| format!("{cutoff} Å")));
            let terms = if terms.is_empty() { String::new() } else { format!(", terms {terms:?}") };
            tracing::info!(
                sha256,
                "model {name:?}: {architecture}, {elements} elements, cutoff {cutoff}, heads {heads:?}, {precision}{terms}"
            );
        }
        for card in before.iter().filter(|old| after.iter().all(|new| new.name != old.name)) {
            tracing::info!("model {:?} is no longer served", card.name);
        }
        Ok(())
    }

    pub fn reload(&self) -> anyhow::Result<()> {
        let ((Command::Serve(arguments), file), first) = (settings::read()?, &self.file) else {
            bail!("the command has changed")
        };
        ensure!(arguments.names_models(&file) || !self.had_models.load(Relaxed), "the configuration names no model");
        self.replace(&arguments.models(&file, self.precision)?)?;
        self.had_models.store(!file.models.is_empty(), Relaxed);
        let mut changed: Vec<_> = first.settings.keys().chain(file.settings.keys()).map(String::as_str).collect();
        changed.retain(|&key| first.settings.get(key) != file.settings.get(key));
        changed.sort_unstable();
        changed.dedup();
        if !changed.is_empty() {
            tracing::warn!("these settings have changed, and take effect at the next start: {}", changed.join(", "));
        }
        Ok(())
    }
}
