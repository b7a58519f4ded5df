//! Loading the models, and loading them and the keys again when asked to or when their files change.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use mlipd_atoms::{Card, Precision};
use mlipd_server::{AccessFiles, Execution, Models, Server, Stamp, Wanted, record_reload};
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::Arguments;
use crate::Command;
use crate::settings::{self, File};

/// Files are polled, since notifications do not come from NFS, nor plainly through the links of a Kubernetes volume.
const POLL: Duration = Duration::from_secs(1);

pub struct Reloader {
    pub server: Arc<Server>,
    pub models: Arc<Models>,
    pub execution: Execution,
    pub access: AccessFiles,
    /// The setting `dtype`, as it was at the start.
    pub precision: Precision,
}

/// A server that has its first models.
pub struct Watching {
    reloader: Arc<Reloader>,
    /// As it was at the start.
    file: Arc<File>,
    paths: Vec<PathBuf>,
    /// Of the files, before they were last read.
    stamps: Vec<Stamp>,
}

fn stamps(paths: &[PathBuf]) -> Vec<Stamp> {
    paths.iter().map(|path| Stamp::of(path)).collect()
}

impl Reloader {
    pub async fn load(self: Arc<Self>, arguments: &Arguments, file: File) -> anyhow::Result<Watching> {
        let paths: Vec<_> = file.path.iter().chain(self.access.paths()).cloned().collect();
        let (stamps, wanted, reloader) = (stamps(&paths), arguments.models(&file, self.precision), self.clone());
        spawn_blocking(move || self.replace(&wanted)).await??;
        Ok(Watching { reloader, file: Arc::new(file), paths, stamps })
    }

    fn replace(&self, wanted: &[Wanted]) -> anyhow::Result<()> {
        let cards = || self.models.batchers().iter().map(|batcher| batcher.card().clone()).collect::<Vec<_>>();
        let before = cards();
        self.models.replace(wanted, &self.execution)?;
        let after = cards();
        for card in after.iter().filter(|card| !before.contains(card)) {
            let Card { name, architecture, elements, cutoff, heads, precision, sha256, .. } = card;
            let elements = elements.len();
            tracing::info!(
                sha256,
                "model {name:?}: {architecture}, {elements} elements, cutoff {cutoff} Å, heads {heads:?}, {precision}"
            );
        }
        for card in before.iter().filter(|old| after.iter().all(|new| new.name != old.name)) {
            tracing::info!("model {:?} is no longer served", card.name);
        }
        Ok(())
    }

    /// The keys and the models stand alone, so that a broken model does not keep a withdrawn token alive.
    fn reload(&self, first: &File) -> [anyhow::Result<()>; 2] {
        [self.access.read().map(|keys| self.server.set_keys(keys)).map_err(Into::into), self.reload_models(first)]
    }

    fn reload_models(&self, first: &File) -> anyhow::Result<()> {
        let (Command::Serve(arguments), file) = settings::read()? else { bail!("the command has changed") };
        ensure!(arguments.names_models(&file) || first.models.is_empty(), "the configuration names no model");
        self.replace(&arguments.models(&file, self.precision))?;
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

impl Watching {
    pub async fn run(mut self, mut hangups: Signal) -> Infallible {
        loop {
            tokio::select! {
                _ = hangups.recv() => {}
                () = self.change(), if !self.paths.is_empty() => {}
            }
            self.stamps = self.look().await;
            let (reloader, file) = (self.reloader.clone(), self.file.clone());
            let results = spawn_blocking(move || reloader.reload(&file)).await;
            let results = results.map_or_else(|panic| vec![Err(panic.into())], Vec::from);
            let errors: Vec<_> = results.into_iter().filter_map(Result::err).collect();
            record_reload(errors.is_empty());
            errors.iter().for_each(|error| tracing::error!("cannot reload, so what was there stays: {error:#}"));
            if errors.is_empty() {
                tracing::info!("reloaded");
            }
        }
    }

    /// Returns once the files have changed, and then stood still: one may have been half written.
    async fn change(&self) {
        let mut seen = self.stamps.clone();
        loop {
            sleep(POLL).await;
            let before = std::mem::replace(&mut seen, self.look().await);
            if seen == before && seen != self.stamps {
                return;
            }
        }
    }

    /// On another thread, since a network file system may hang.
    async fn look(&self) -> Vec<Stamp> {
        let paths = self.paths.clone();
        spawn_blocking(move || stamps(&paths)).await.unwrap_or_default()
    }
}
