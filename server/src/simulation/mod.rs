//! A stream of simulations. Each is a task whose steps are the caller's own evaluations.

mod run;
mod seal;
mod settings;

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;

use futures_util::{FutureExt, Stream, StreamExt};
use mlipd_proto::v1::simulate_request::Action;
use mlipd_proto::v1::simulate_response::Event;
use mlipd_proto::v1::{self, SimulateRequest, SimulateResponse};
use mlipd_proto::{Message, MessageError};
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use self::run::Run;
use crate::{Caller, Models, RequestError};

/// The bytes of a stream's simulations that may wait to start. Reading on past them lets a cancellation through.
const LOBBY: usize = 4 << 20;

/// What a task holds besides its message.
const TASK: usize = 8 << 10;

/// A simulation is large if fewer than so many would fill a budget.
const LARGE: usize = 16;

/// What the simulations of one stream share.
struct Session {
    models: Arc<Models>,
    caller: Caller,
    /// It holds one message, so that all others stay with their simulations, within those ones' shares.
    events: mpsc::Sender<Result<SimulateResponse, Status>>,
    /// They are to send a checkpoint and end.
    halt: CancellationToken,
    /// They start in order.
    turn: Mutex<()>,
    /// The largest message that could come back as a request.
    message_limit: usize,
}

impl Models {
    /// An error among the requests halts the simulations, and then ends the stream, as does `stopping`.
    /// Dropping the stream stops them.
    pub fn simulate<S, F>(
        self: Arc<Self>,
        caller: Caller,
        requests: S,
        stopping: F,
        message_limit: usize,
    ) -> impl Stream<Item = Result<SimulateResponse, Status>> + Send + use<S, F>
    where
        S: Stream<Item = Result<SimulateRequest, Status>> + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let ((events, receiver), (halt, turn)) = (mpsc::channel(1), Default::default());
        // A span for each of a million steps would bury the caller's trace.
        let caller = Caller { trace: None, ..caller };
        let session = Arc::new(Session { models: self, caller, events, halt, turn, message_limit });
        tokio::spawn(async move {
            tokio::select! {
                () = session.serve(requests, stopping) => {}
                () = session.events.closed() => {}
            }
        });
        ReceiverStream::new(receiver)
    }
}

impl Session {
    async fn serve(
        self: &Arc<Self>,
        requests: impl Stream<Item = Result<SimulateRequest, Status>>,
        stopping: impl Future<Output = ()>,
    ) {
        let mut tasks = JoinSet::new();
        let all = async {
            self.read(requests, &mut tasks).await?;
            while tasks.join_next().await.is_some() {}
            Ok(())
        };
        let ending = tokio::select! {
            biased;
            () = stopping => Err(RequestError::Stopping.into()),
            ending = all => ending,
        };
        if let Err(status) = ending {
            self.halt.cancel();
            while tasks.join_next().await.is_some() {}
            drop(self.events.send(Err(status)).await);
        }
    }

    async fn read(
        self: &Arc<Self>,
        requests: impl Stream<Item = Result<SimulateRequest, Status>>,
        tasks: &mut JoinSet<u64>,
    ) -> Result<(), Status> {
        let (lobby, mut requests) = (Arc::new(Semaphore::new(LOBBY)), pin!(requests));
        // A simulation that has ended counts as cancelled.
        let mut cancellations = HashMap::<u64, CancellationToken>::new();
        while let Some(request) = requests.next().await {
            while let Some(ended) = tasks.try_join_next() {
                ended.iter().for_each(|id| forget(&mut cancellations, *id));
            }
            let SimulateRequest { id, action } = request?;
            match action.ok_or(RequestError::from(MessageError::Missing { field: "action" }))? {
                Action::Cancel(_) => cancellations.get(&id).into_iter().for_each(CancellationToken::cancel),
                Action::Start(message) => {
                    let cancellation = CancellationToken::new();
                    if cancellations.insert(id, cancellation.clone()).is_some_and(|old| !old.is_cancelled()) {
                        return Err(RequestError::SameSimulation(id).into());
                    }
                    let bytes = (TASK + message.encoded_len()).min(LOBBY) as u32;
                    let seat = lobby.clone().acquire_many_owned(bytes).await.expect("the lobby is never closed");
                    tasks.spawn(self.clone().see_through(id, message, seat, cancellation));
                }
            }
        }
        Ok(())
    }

    /// Sends exactly one last message, and holds its seat or its share until then.
    async fn see_through(
        self: Arc<Self>,
        id: u64,
        message: v1::Simulation,
        seat: OwnedSemaphorePermit,
        cancellation: CancellationToken,
    ) -> u64 {
        let (mut seat, mut share) = (Some(seat), None);
        let work = async {
            let run = Run::new(&self, id, message)?;
            let room = async {
                let _turn = self.turn.lock().await;
                let Models { simulations, large_simulations, .. } = &*self.models;
                let budget = if run.bytes() > simulations.capacity() / LARGE { large_simulations } else { simulations };
                budget.take(self.caller.party, run.bytes()).await
            };
            share = Some(self.halt.run_until_cancelled(room).await.ok_or(RequestError::Stopping)?);
            seat = None;
            run.finish().await
        };
        let outcome = match cancellation.run_until_cancelled(AssertUnwindSafe(work).catch_unwind()).await {
            Some(outcome) => outcome.unwrap_or(Err(RequestError::SimulationFault)),
            None => Err(RequestError::Cancelled),
        };
        cancellation.cancel();
        self.send(id, outcome.map_or_else(|error| Event::Error(error.into()), Event::Result)).await;
        id
    }

    async fn send(&self, id: u64, event: Event) {
        // If the caller has gone, this task is about to be dropped.
        drop(self.events.send(Ok(SimulateResponse { id, event: Some(event) })).await);
    }
}

/// Unless the number has been given to another since.
fn forget(cancellations: &mut HashMap<u64, CancellationToken>, id: u64) {
    if cancellations.get(&id).is_some_and(CancellationToken::is_cancelled) {
        cancellations.remove(&id);
    }
}
