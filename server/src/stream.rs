//! A stream of requests, answered as they finish, with back-pressure.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{self, Either};
use futures_util::{FutureExt, Stream, StreamExt};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::{EvaluateStreamRequest, EvaluateStreamResponse};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Status;

use crate::evaluation::WhenBusy;
use crate::outputs::bytes;
use crate::{Caller, Models};

/// The bytes that one stream may have queued, running or unread: a few batches, so that the model never idles.
const WINDOW: usize = 1 << 20;

impl Models {
    /// One response for each request. An error among the requests ends the stream, after the responses to those
    /// before it. Dropping the stream withdraws them.
    pub fn evaluate_stream<S>(
        self: Arc<Self>,
        caller: Caller,
        requests: S,
    ) -> impl Stream<Item = Result<EvaluateStreamResponse, Status>> + Send + use<S>
    where
        S: Stream<Item = Result<EvaluateStreamRequest, Status>> + Send + 'static,
    {
        // Bounded by the window. A task of its own goes on reading while the caller is slow to take responses.
        let (sender, receiver) = mpsc::unbounded_channel();
        let reading = tokio::spawn(async move {
            let forward = async {
                let (window, mut requests) = (Arc::new(Semaphore::new(WINDOW)), pin!(requests));
                while let Some(request) = requests.next().await {
                    // Its state is kilobytes. On the heap, one stream after another finds the same memory in the cache.
                    drop(sender.send(Box::pin(self.admit_within(&window, &caller, request?)).await));
                }
                Ok(())
            };
            match future::select(pin!(forward), pin!(sender.closed())).await {
                Either::Left((ending, _)) => ending,
                Either::Right(_) => Ok(()),
            }
        });
        let ending = reading.map(|ending| ending.unwrap_or_else(|_| Err(Status::internal("the stream has failed"))));
        let failure = ending.into_stream().filter_map(|ending| future::ready(ending.err().map(Err)));
        UnboundedReceiverStream::new(receiver).buffer_unordered(usize::MAX).map(Ok).chain(failure)
    }

    /// Waits for room in the window and the queue, and returns the response to come.
    async fn admit_within(
        &self,
        window: &Arc<Semaphore>,
        caller: &Caller,
        EvaluateStreamRequest { id, request }: EvaluateStreamRequest,
    ) -> impl Future<Output = EvaluateStreamResponse> + use<> {
        let request = request.unwrap_or_default();
        let credit = window.clone().acquire_many_owned(bytes(&request).min(WINDOW) as u32).await;
        let reply = Box::pin(self.admit(caller, request, WhenBusy::Wait).await);
        async move {
            let outcome = reply.await.map_or_else(|error| Outcome::Error(error.into()), Outcome::Response);
            drop(credit);
            EvaluateStreamResponse { id, outcome: Some(outcome) }
        }
    }
}
