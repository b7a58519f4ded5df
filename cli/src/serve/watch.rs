//! Reading something again on SIGHUP, when its files change, and from time to time while that fails.

use std::convert::Infallible;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use mlipd_server::{Stamp, record_reload};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

/// Files are polled, since notifications do not come from NFS, nor plainly through the links of a Kubernetes volume.
const POLL: Duration = Duration::from_secs(1);

/// The pause before a failure is tried again doubles from the first to the second. A model's file may yet arrive.
const RETRY: [Duration; 2] = [Duration::from_secs(4), Duration::from_secs(300)];

/// The watches whose last reload has failed.
static FAILING: Mutex<Vec<&str>> = Mutex::new(Vec::new());

/// Each stands alone, so that a slow or broken one holds back no other.
pub struct Watch {
    what: &'static str,
    paths: Vec<PathBuf>,
    /// Of the files, before they were last read.
    stamps: Vec<Stamp>,
    hangups: Signal,
}

impl Watch {
    /// For files that had those stamps before they were first read.
    pub fn new(what: &'static str, files: impl IntoIterator<Item = (PathBuf, Stamp)>) -> io::Result<Self> {
        let (paths, stamps) = files.into_iter().unzip();
        Ok(Self { what, paths, stamps, hangups: signal(SignalKind::hangup())? })
    }

    pub async fn run(mut self, reload: impl Fn() -> anyhow::Result<()> + Send + Sync + 'static) -> Infallible {
        let (what, reload, mut pause) = (self.what, Arc::new(reload), None);
        loop {
            tokio::select! {
                _ = self.hangups.recv() => pause = None,
                () = change(&self.paths, &self.stamps), if !self.paths.is_empty() => pause = None,
                () = sleep(pause.unwrap_or_default()), if pause.is_some() => {}
            }
            self.stamps = look(&self.paths).await;
            let reload = reload.clone();
            let result = spawn_blocking(move || reload()).await.unwrap_or_else(|panic| Err(panic.into()));
            pause = result.is_err().then(|| pause.map_or(RETRY[0], |pause| RETRY[1].min(2 * pause)));
            record(what, result.is_ok());
            match result {
                Ok(()) => tracing::info!("reloaded the {what}"),
                Err(error) => tracing::error!("cannot reload the {what}, so the old ones stay: {error:#}"),
            }
        }
    }
}

fn record(what: &'static str, succeeded: bool) {
    let mut failing = FAILING.lock().unwrap_or_else(PoisonError::into_inner);
    failing.retain(|&other| other != what);
    failing.extend((!succeeded).then_some(what));
    record_reload(failing.is_empty());
}

/// Returns once the files have changed, and then stood still: one may have been half written.
async fn change(paths: &[PathBuf], stamps: &[Stamp]) {
    let mut seen = stamps.to_vec();
    loop {
        sleep(POLL).await;
        let before = std::mem::replace(&mut seen, look(paths).await);
        if seen == before && seen != stamps {
            return;
        }
    }
}

/// On another thread, since a network file system may hang.
async fn look(paths: &[PathBuf]) -> Vec<Stamp> {
    let paths = paths.to_vec();
    spawn_blocking(move || paths.iter().map(|path| Stamp::of(path)).collect()).await.unwrap_or_default()
}
