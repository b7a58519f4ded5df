//! A client of a server or its replicas, which rides out their restarts.

mod dial;
mod evaluations;
mod simulations;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::ensure;
use tokio::sync::Mutex;

use self::dial::{Client, Dialler, Failure};

pub struct Remote {
    address: String,
    dialler: Dialler,
    patience: Duration,
    /// Those that answered, and when.
    replicas: Mutex<(Vec<Client>, Instant)>,
    turn: AtomicUsize,
    /// The hash and the precision of the first result, which all others must have.
    model: OnceLock<(String, String)>,
}

/// One spell of failures.
struct Outage {
    start: Instant,
    pause: Duration,
}

impl Remote {
    /// It waits for a server that says that it is loading or busy, and for no other.
    pub async fn connect(address: String, patience: Duration) -> anyhow::Result<Arc<Self>> {
        let (dialler, replicas) = (Dialler::new(&address)?, Mutex::new((Vec::new(), Instant::now())));
        let remote = Self {
            address,
            dialler,
            patience,
            replicas,
            turn: fastrand::usize(..1 << 16).into(),
            model: OnceLock::new(),
        };
        let mut outage = None;
        loop {
            match remote.replica(Some(Instant::now())).await {
                Ok(_) => return Ok(Arc::new(remote)),
                Err(Failure::Silent(reason)) => remote.wait(&mut outage, Failure::Final(reason)).await?,
                Err(failure) => remote.wait(&mut outage, failure).await?,
            }
        }
    }

    /// The next in turn. They are looked for again, unless that was done since the caller's last one `failed`.
    async fn replica(&self, failed: Option<Instant>) -> Result<Client, Failure> {
        let (clients, found) = &mut *self.replicas.lock().await;
        if failed.is_some_and(|failed| *found <= failed) {
            (*clients, *found) = (self.dialler.dial().await?, Instant::now());
        }
        Ok(clients[self.turn.fetch_add(1, Relaxed) % clients.len()].clone())
    }

    /// Pauses before another try, or gives up.
    async fn wait(&self, outage: &mut Option<Outage>, failure: Failure) -> anyhow::Result<()> {
        const FIRST: Duration = Duration::from_millis(50);
        let Outage { start, pause } = outage.get_or_insert(Outage { start: Instant::now(), pause: FIRST });
        let (Failure::Busy(reason) | Failure::Silent(reason) | Failure::Final(reason)) = &failure;
        let hopeful = !matches!(failure, Failure::Final(_)) && start.elapsed() < self.patience;
        ensure!(hopeful, "no result from an mlipd server at {:?}: {reason}", self.address);
        if *pause == 8 * FIRST {
            tracing::warn!("waiting up to {:?} for the server at {:?}: {reason}", self.patience, self.address);
        }
        tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
        *pause = (*pause * 2).min(32 * FIRST);
        Ok(())
    }

    /// All results must be from the model that gave the first.
    fn check_model(&self, name: &str, sha256: &str, precision: &str) -> anyhow::Result<()> {
        let first = self.model.get_or_init(|| (sha256.to_owned(), precision.to_owned()));
        ensure!(
            (&*first.0, &*first.1) == (sha256, precision),
            "the server's model {name:?} has changed since the first result"
        );
        Ok(())
    }
}
