//! A stream of requests, answered as they finish, with back-pressure.

use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use futures_util::future::{FusedFuture, MaybeDone, maybe_done};
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{FutureExt, Stream, StreamExt};
use mlipd_proto::v1::evaluate_stream_response::Outcome;
use mlipd_proto::v1::{EvaluateStreamRequest, EvaluateStreamResponse};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use crate::evaluation::{Reply, WhenBusy};
use crate::outputs::bytes;
use crate::{Caller, Models, lock};

/// The bytes that one stream may have queued, running or unread: a few batches, so that the model never idles.
const WINDOW: usize = 1 << 20;

/// A request whose response is to come.
struct Admitted<F: Future> {
    id: u64,
    reply: Pin<Box<MaybeDone<F>>>,
    /// Its part of the window.
    credit: Option<OwnedSemaphorePermit>,
}

impl<F: Future<Output = Reply>> Admitted<F> {
    async fn response(mut self) -> EvaluateStreamResponse {
        self.reply.as_mut().await;
        drop(self.credit);
        let outcome = |reply: Reply| reply.map_or_else(|error| Outcome::Error(error.into()), Outcome::Response);
        EvaluateStreamResponse { id: self.id, outcome: self.reply.as_mut().take_output().map(outcome) }
    }
}

/// What the task that takes the responses has not seen yet. A channel would wake that task twice for each request.
struct Inbox<F: Future> {
    /// Bounded by the window.
    replies: Vec<Admitted<F>>,
    taker: Waker,
}

impl<F: Future> Inbox<F> {
    /// Has the reply itself wake the taker.
    fn add(&mut self, mut admitted: Admitted<F>) {
        if admitted.reply.poll_unpin(&mut Context::from_waker(&self.taker)).is_ready() {
            self.taker.wake_by_ref();
        }
        self.replies.push(admitted);
    }
}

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
        let inbox = Arc::new(Mutex::new(Inbox { replies: Vec::new(), taker: Waker::noop().clone() }));
        let (outbox, mut under_way, mut failure) = (inbox.clone(), FuturesUnordered::new(), None);
        // A task of its own goes on reading while the caller is slow to take responses.
        let reading = tokio::spawn(async move {
            let (window, mut requests) = (Arc::new(Semaphore::new(WINDOW)), pin!(requests));
            while let Some(request) = requests.next().await {
                // Its state is kilobytes. On the heap, one stream after another finds the same memory in the cache.
                let admitted = Box::pin(self.admit_within(&window, &caller, request?)).await;
                lock(&outbox).add(admitted);
            }
            Ok(())
        });
        let mut reading = AbortOnDropHandle::new(reading).fuse();
        stream::poll_fn(move |context| {
            if let Poll::Ready(ending) = reading.poll_unpin(context) {
                failure = ending.unwrap_or_else(|_| Err(Status::internal("the stream has failed"))).err();
            }
            let mut inbox = lock(&inbox);
            inbox.taker.clone_from(context.waker());
            under_way.extend(inbox.replies.drain(..).map(Admitted::response));
            drop(inbox);
            match ready!(under_way.poll_next_unpin(context)) {
                Some(response) => Poll::Ready(Some(Ok(response))),
                None if reading.is_terminated() => Poll::Ready(failure.take().map(Err)),
                None => Poll::Pending,
            }
        })
    }

    /// Waits for room in the window and the queue.
    async fn admit_within(
        &self,
        window: &Arc<Semaphore>,
        caller: &Caller,
        EvaluateStreamRequest { id, request }: EvaluateStreamRequest,
    ) -> Admitted<impl Future<Output = Reply> + use<>> {
        let request = request.unwrap_or_default();
        let credit = window.clone().acquire_many_owned(bytes(&request).min(WINDOW) as u32).await.ok();
        Admitted { id, reply: Box::pin(maybe_done(self.admit(caller, request, WhenBusy::Wait).await)), credit }
    }
}
