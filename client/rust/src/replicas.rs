//! Taking turns among a server's replicas, and waiting while none can answer.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Mutex;
use tonic::{Response, Status};

use crate::dial::{Dialler, Failure, Replica};
use crate::{Error, ErrorKind};

const SEEK_INTERVAL: Duration = Duration::from_secs(2);

pub struct Replicas {
    address: String,
    dialler: Dialler,
    patience: Duration,
    /// Those that answered, and when.
    found: Mutex<(Vec<Replica>, Instant)>,
    /// The most that there should be, and when any that are missing were last looked for.
    sought: std::sync::Mutex<(usize, Instant)>,
    turn: AtomicUsize,
    /// For each name that was asked for, the hash and the precision of the first result.
    models: std::sync::Mutex<HashMap<String, (String, String)>>,
}

/// One spell of failures.
pub struct Outage {
    start: Instant,
    pause: Duration,
}

impl Replicas {
    pub async fn connect(address: String, dialler: Dialler, patience: Duration) -> Result<Arc<Self>, Error> {
        let (found, turn) = (Mutex::new((Vec::new(), Instant::now())), fastrand::usize(..1 << 16).into());
        let (sought, mut outage) = ((dialler.places.len(), Instant::now()).into(), None);
        let replicas = Arc::new(Self { address, dialler, patience, found, sought, turn, models: Default::default() });
        loop {
            match replicas.next(Some(Instant::now())).await {
                Ok(_) => return Ok(replicas),
                Err(Failure::Silent(reason)) => return Err(replicas.no_result(ErrorKind::Unavailable, &reason)),
                Err(failure) => replicas.wait(&mut outage, failure).await?,
            }
        }
    }

    pub async fn count(&self) -> usize {
        self.found.lock().await.0.len()
    }

    /// The next in turn. They are looked for again, unless that was done since the caller's last one `failed`.
    pub async fn next(self: &Arc<Self>, failed: Option<Instant>) -> Result<Replica, Failure> {
        let (replicas, found) = &mut *self.found.lock().await;
        if failed.is_some_and(|failed| *found <= failed) {
            (*replicas, *found) = (self.dialler.dial().await?, Instant::now());
        }
        self.seek(replicas.len());
        Ok(replicas[self.turn.fetch_add(1, Relaxed) % replicas.len()].clone())
    }

    /// Takes back those that have returned, in the background so that no call waits for one that has not.
    fn seek(self: &Arc<Self>, present: usize) {
        let (most, last) = &mut *self.sought.lock().unwrap_or_else(PoisonError::into_inner);
        *most = present.max(*most);
        if present < *most && last.elapsed() > SEEK_INTERVAL {
            *last = Instant::now();
            let own = self.clone();
            tokio::spawn(async move {
                let Ok(answered) = own.dialler.dial().await else { return };
                let (replicas, _) = &mut *own.found.lock().await;
                if answered.len() > replicas.len() {
                    *replicas = answered;
                }
            });
        }
    }

    /// A call with one response, made as often as it takes.
    pub async fn call<T, F>(self: &Arc<Self>, call: impl Fn(Replica) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (mut outage, mut failed) = (None, None);
        loop {
            let failure = match async { Ok(call(self.next(failed).await?).await?) }.await {
                Ok(response) => return Ok(response.into_inner()),
                Err(Failure::Final(error)) => return Err(error),
                Err(failure) => failure,
            };
            failed = Some(Instant::now());
            self.wait(&mut outage, failure).await?;
        }
    }

    /// Pauses before another try, or gives up.
    pub async fn wait(&self, outage: &mut Option<Outage>, failure: Failure) -> Result<(), Error> {
        const FIRST: Duration = Duration::from_millis(50);
        let Outage { start, pause } = outage.get_or_insert(Outage { start: Instant::now(), pause: FIRST });
        let reason = match failure {
            Failure::Final(error) => return Err(self.no_result(error.kind(), &error.to_string())),
            Failure::Busy(reason) | Failure::Silent(reason) => reason,
        };
        if start.elapsed() >= self.patience {
            return Err(self.no_result(ErrorKind::Unavailable, &reason));
        }
        if *pause == 8 * FIRST {
            tracing::warn!("waiting up to {:?} for the server at {:?}: {reason}", self.patience, self.address);
        }
        tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
        *pause = (*pause * 2).min(32 * FIRST);
        Ok(())
    }

    fn no_result(&self, kind: ErrorKind, reason: &str) -> Error {
        Error::new(kind, format!("no result from an mlipd server at {:?}: {reason}", self.address))
    }

    /// All results for one name, which may be empty, must be from the model that gave the first.
    pub fn check_model(&self, asked: &str, sha256: &str, precision: &str) -> Result<(), Error> {
        let mut models = self.models.lock().unwrap_or_else(PoisonError::into_inner);
        let first = models.entry(asked.to_owned()).or_insert_with(|| (sha256.to_owned(), precision.to_owned()));
        if (&*first.0, &*first.1) == (sha256, precision) {
            return Ok(());
        }
        let name = if asked.is_empty() { String::new() } else { format!(" {asked:?}") };
        Err(Error::new(ErrorKind::ModelChanged, format!("the server's model{name} has changed since the first result")))
    }
}
