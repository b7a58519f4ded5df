//! A client of a server or its replicas, which rides out their restarts.

mod dial;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use futures_util::stream::{self, BoxStream, Fuse};
use futures_util::{Stream, StreamExt};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::{EvaluateStreamRequest, EvaluateStreamResponse};
use tokio::sync::{Mutex, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status, Streaming};

use self::dial::{Client, Dialler, Failure};

/// The requests of a stream that are kept, to be sent again if need be.
const UNANSWERED: usize = 4096;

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

    /// One response for each request, all from one model. After an error there is nothing more.
    pub fn evaluate(
        self: Arc<Self>,
        requests: impl Stream<Item = EvaluateStreamRequest> + Send + 'static,
    ) -> impl Stream<Item = anyhow::Result<EvaluateStreamResponse>> {
        let work = Work { remote: self, source: requests.boxed().fuse(), unanswered: BTreeMap::new(), call: None };
        stream::try_unfold(work, |mut work| async move { Ok(work.next().await?.map(|response| (response, work))) })
    }
}

type Call = (mpsc::UnboundedSender<EvaluateStreamRequest>, Streaming<EvaluateStreamResponse>);

/// A stream of requests, over as many calls as it takes.
struct Work {
    remote: Arc<Remote>,
    source: Fuse<BoxStream<'static, EvaluateStreamRequest>>,
    unanswered: BTreeMap<u64, EvaluateStreamRequest>,
    call: Option<Call>,
}

impl Work {
    async fn next(&mut self) -> anyhow::Result<Option<EvaluateStreamResponse>> {
        let (mut outage, mut failed) = (None, None);
        loop {
            match self.attempt(failed).await {
                Ok(response) => return response.map(|response| self.check(response)).transpose(),
                Err(failure) => {
                    (self.call, failed) = (None, Some(Instant::now()));
                    self.remote.wait(&mut outage, failure).await?;
                }
            }
        }
    }

    async fn attempt(&mut self, failed: Option<Instant>) -> Result<Option<EvaluateStreamResponse>, Failure> {
        let (sender, responses) = match &mut self.call {
            Some(call) => call,
            none => {
                let (sender, receiver) = mpsc::unbounded_channel();
                self.unanswered.values().for_each(|request| _ = sender.send(request.clone()));
                let mut client = self.remote.replica(failed).await?;
                none.insert((
                    sender,
                    client.evaluate_stream(UnboundedReceiverStream::new(receiver)).await?.into_inner(),
                ))
            }
        };
        while !(self.source.is_done() && self.unanswered.is_empty()) {
            tokio::select! {
                biased;
                request = self.source.next(), if !self.source.is_done() && self.unanswered.len() < UNANSWERED => {
                    if let Some(request) = request {
                        drop(sender.send(request.clone()));
                        self.unanswered.insert(request.id, request);
                    }
                }
                response = responses.message() => {
                    let response = response?.ok_or(Status::unavailable("the server ended the stream"))?;
                    if let Some(Outcome::Error(error)) = &response.outcome && error.code == Code::Unavailable as i32 {
                        return Err(Failure::Busy(error.message.clone()));
                    }
                    if self.unanswered.remove(&response.id).is_some() {
                        return Ok(Some(response));
                    }
                }
            }
        }
        Ok(None)
    }

    fn check(&self, response: EvaluateStreamResponse) -> anyhow::Result<EvaluateStreamResponse> {
        if let Some(Outcome::Response(result)) = &response.outcome {
            let (sha256, precision) =
                self.remote.model.get_or_init(|| (result.model_sha256.clone(), result.precision.clone()));
            if (sha256, precision) != (&result.model_sha256, &result.precision) {
                return Err(anyhow!("the server's model {:?} has changed since the first result", result.model));
            }
        }
        Ok(response)
    }
}
