//! A stream of evaluations. What goes unanswered is sent again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::{self, BoxStream, Fuse};
use futures_util::{Stream, StreamExt};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::{EvaluateStreamRequest, EvaluateStreamResponse};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status, Streaming};

use super::Remote;
use super::dial::Failure;

/// The requests of a stream that are kept, to be sent again if need be.
const UNANSWERED: usize = 4096;

impl Remote {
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
                let mut client = self.remote.replica(failed).await?.potentials();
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
            self.remote.check_model(&result.model, &result.model_sha256, &result.precision)?;
        }
        Ok(response)
    }
}
