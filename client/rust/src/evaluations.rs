//! A stream of evaluations. What goes unanswered is sent again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::{self, BoxStream, Fuse};
use futures_util::{Stream, StreamExt};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::{EvaluateRequest, EvaluateResponse, EvaluateStreamRequest, EvaluateStreamResponse};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Status, Streaming};

use crate::dial::Failure;
use crate::replicas::Replicas;
use crate::{Error, ErrorKind};

/// The requests of a stream that are kept, to be sent again if need be.
const UNANSWERED: usize = 4096;

/// What became of one request of a stream.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Answer {
    /// The request's place in the stream, from 0.
    pub index: usize,
    /// A failure here concerns this request alone.
    pub result: Result<EvaluateResponse, Error>,
}

impl From<EvaluateStreamResponse> for Answer {
    fn from(EvaluateStreamResponse { id, outcome }: EvaluateStreamResponse) -> Self {
        let result = match outcome {
            Some(Outcome::Response(response)) => Ok(response),
            Some(Outcome::Error(error)) => Err(Error::of_server(error.code.into(), &error.message)),
            None => Err(Error::new(ErrorKind::Server, "the server's answer is empty")),
        };
        Self { index: id as usize, result }
    }
}

impl Replicas {
    pub fn evaluate(
        self: Arc<Self>,
        requests: BoxStream<'static, EvaluateRequest>,
    ) -> impl Stream<Item = Result<Answer, Error>> {
        let number = |(id, request)| EvaluateStreamRequest { id: id as u64, request: Some(request) };
        let source = requests.enumerate().map(number).boxed().fuse();
        // This and the future of each answer are moved for every answer, so what is large in them is boxed.
        let work = Box::new(Work { replicas: self, source, unanswered: BTreeMap::new(), call: None });
        stream::try_unfold(work, |mut work| async move { Ok(work.next().await?.map(|answer| (answer, work))) })
    }

    /// A new call, which begins with the `unanswered` requests.
    async fn open(
        self: &Arc<Self>,
        unanswered: &BTreeMap<u64, EvaluateStreamRequest>,
        failed: Option<Instant>,
    ) -> Result<Call, Failure> {
        let (sender, receiver) = mpsc::unbounded_channel();
        unanswered.values().for_each(|request| _ = sender.send(Box::new(request.clone())));
        let requests = UnboundedReceiverStream::new(receiver).map(|request| *request);
        Ok((sender, self.next(failed).await?.potentials().evaluate_stream(requests).await?.into_inner()))
    }
}

/// The requests are boxed, because a channel has room for 32 or more, and puts each in the next place.
type Call = (mpsc::UnboundedSender<Box<EvaluateStreamRequest>>, Streaming<EvaluateStreamResponse>);

/// A stream of requests, over as many calls as it takes.
struct Work {
    replicas: Arc<Replicas>,
    source: Fuse<BoxStream<'static, EvaluateStreamRequest>>,
    unanswered: BTreeMap<u64, EvaluateStreamRequest>,
    call: Option<Call>,
}

impl Work {
    async fn next(&mut self) -> Result<Option<Answer>, Error> {
        let (mut outage, mut failed) = (None, None);
        loop {
            match self.attempt(failed).await {
                Ok(None) => return Ok(None),
                Ok(Some((model, answer))) => {
                    if let Ok(response) = &answer.result {
                        self.replicas.check_model(&model, &response.model_sha256, &response.precision)?;
                    }
                    return Ok(Some(answer));
                }
                Err(failure) => {
                    (self.call, failed) = (None, Some(Instant::now()));
                    Box::pin(self.replicas.wait(&mut outage, failure)).await?;
                }
            }
        }
    }

    /// An answer, with the name of the model that was asked for.
    async fn attempt(&mut self, failed: Option<Instant>) -> Result<Option<(String, Answer)>, Failure> {
        let (sender, responses) = match &mut self.call {
            Some(call) => call,
            none => none.insert(Box::pin(self.replicas.open(&self.unanswered, failed)).await?),
        };
        while !(self.source.is_done() && self.unanswered.is_empty()) {
            tokio::select! {
                biased;
                request = self.source.next(), if !self.source.is_done() && self.unanswered.len() < UNANSWERED => {
                    if let Some(request) = request {
                        drop(sender.send(Box::new(request.clone())));
                        self.unanswered.insert(request.id, request);
                    }
                }
                response = responses.message() => {
                    let response = response?.ok_or(Status::unavailable("the server ended the stream"))?;
                    if let Some(Outcome::Error(error)) = &response.outcome && error.code == Code::Unavailable as i32 {
                        return Err(Failure::Busy(error.message.clone()));
                    }
                    if let Some(EvaluateStreamRequest { request, .. }) = self.unanswered.remove(&response.id) {
                        return Ok(Some((request.unwrap_or_default().model, response.into())));
                    }
                }
            }
        }
        Ok(None)
    }
}
