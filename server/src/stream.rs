//! A stream of requests, answered as they finish, with back-pressure.

use std::pin::pin;
use std::sync::Arc;

use futures_util::{FutureExt, Stream, StreamExt, future};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::{self, EvaluateStreamRequest, EvaluateStreamResponse};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Status;

use crate::Models;
use crate::batcher::permits;

/// The atoms that one stream may have queued, running or unread: a few batches, so that the model never idles.
const WINDOW: u32 = 4096;

impl Models {
    /// One response for each request. An error among the requests ends the stream; dropping it withdraws the rest.
    pub fn evaluate_stream<S>(
        self: Arc<Self>,
        requests: S,
    ) -> impl Stream<Item = Result<EvaluateStreamResponse, Status>> + Send + use<S>
    where
        S: Stream<Item = Result<EvaluateStreamRequest, Status>> + Send + 'static,
    {
        // Bounded by the window. Requests are queued by a task of their own, so that a caller who stops
        // reading is never left holding a place in a model's queue.
        let (sender, receiver) = mpsc::unbounded_channel();
        tokio::spawn(async move {
            let forward = async {
                let (window, mut requests) = (Arc::new(Semaphore::new(WINDOW as usize)), pin!(requests));
                while let Some(request) = requests.next().await {
                    match request {
                        Ok(request) => drop(sender.send(self.admit(request, &window).await.map(Ok).left_future())),
                        Err(status) => return drop(sender.send(future::err(status).right_future())),
                    }
                }
            };
            future::select(pin!(forward), pin!(sender.closed())).await;
        });
        UnboundedReceiverStream::new(receiver).buffer_unordered(usize::MAX)
    }

    /// Waits for room in the window and the queue, and returns the response to come.
    async fn admit(
        &self,
        EvaluateStreamRequest { id, request }: EvaluateStreamRequest,
        window: &Arc<Semaphore>,
    ) -> impl Future<Output = EvaluateStreamResponse> + use<> {
        let request = request.unwrap_or_default();
        let atoms = request.structure.as_ref().map_or(0, |structure| structure.numbers.len());
        let credit = window.clone().acquire_many_owned(permits(atoms, WINDOW)).await;
        let queued = match self.check(request) {
            Ok((batcher, checked, remarks)) => Ok((batcher.submit(checked).await, remarks)),
            Err(error) => Err(error),
        };
        async move {
            let result = match queued {
                Ok((outcome, remarks)) => remarks.respond(outcome.await),
                Err(error) => Err(error),
            };
            drop(credit);
            let outcome = match result.map_err(Status::from) {
                Ok(response) => Outcome::Response(response),
                Err(status) => {
                    Outcome::Error(v1::Status { code: status.code().into(), message: status.message().into() })
                }
            };
            EvaluateStreamResponse { id, outcome: Some(outcome) }
        }
    }
}
