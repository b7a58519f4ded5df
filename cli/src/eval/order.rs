//! A file's frames with their answers, in the file's order and in bounded memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, bail};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use mlipd_client::Answer;
use mlipd_files::Frame;
use mlipd_proto::v1::EvaluateResponse;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;

use crate::input::Input;
use crate::target::{self, Target};

/// The atoms that may be read and not yet written. A frame counts as at least 16, and as at most a quarter.
const AHEAD: usize = 100_000;

type Outcome = Result<EvaluateResponse, mlipd_client::Error>;

struct Order {
    answers: BoxStream<'static, anyhow::Result<Answer>>,
    /// Those that were sent, and then any fault of the file.
    sent: mpsc::UnboundedReceiver<anyhow::Result<(Frame, OwnedSemaphorePermit)>>,
    early: BTreeMap<usize, Outcome>,
    index: usize,
}

/// A fault of the file comes after the frames before it.
pub fn answers(target: Target, mut input: Input) -> impl Stream<Item = anyhow::Result<(Frame, Outcome)>> {
    // A thread that nothing waits for, since a pipe may never end.
    let (reader, frames) = mpsc::channel(2);
    std::thread::spawn(move || input.all(|frame| reader.blocking_send(frame).is_ok()));
    let ((keeper, sent), room) = (mpsc::unbounded_channel(), Arc::new(Semaphore::new(AHEAD)));
    let admit = move |frame: Frame| {
        let share = room.clone().acquire_many_owned(frame.structure().atoms().clamp(16, AHEAD / 4) as u32);
        async { Ok((frame, share.await?)) }
    };
    let structures = ReceiverStream::new(frames).and_then(admit).filter_map(move |admitted| {
        let message = admitted.as_ref().ok().map(|(frame, _)| target::message(frame));
        drop(keeper.send(admitted));
        async { message }
    });
    let order = Order { answers: target.evaluate(structures), sent, early: BTreeMap::new(), index: 0 };
    stream::try_unfold(order, |mut order| async move { Ok(order.next().await?.map(|answered| (answered, order))) })
}

impl Order {
    async fn next(&mut self) -> anyhow::Result<Option<(Frame, Outcome)>> {
        loop {
            if let Some(outcome) = self.early.remove(&self.index) {
                self.index += 1;
                let (frame, _) = self.sent.try_recv().context("the server answers what it was not asked")??;
                return Ok(Some((frame, outcome)));
            }
            match self.answers.try_next().await? {
                Some(answer) => self.early.extend([(answer.index, answer.result)]),
                None if self.sent.try_recv().ok().transpose()?.is_some() => bail!("the server left frames unanswered"),
                None => return Ok(None),
            }
        }
    }
}
