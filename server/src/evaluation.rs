//! The way of one request message to its model's queue, and back as a response.

use std::time::{Duration, Instant};

use mlipd_atoms::Prediction;
use mlipd_proto::v1::{EvaluateRequest, EvaluateResponse};

use crate::batcher::{Answer, Checked};
use crate::error::excerpt;
use crate::telemetry::Observation;
use crate::{Caller, InferenceBatcher, Models, RequestError};

type Reply = Result<EvaluateResponse, RequestError>;

/// What to do with a request that there is no room or time for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WhenBusy {
    Refuse,
    Wait,
}

/// The bytes that a request holds until its response is sent: its structure, its result, and the way back.
pub(crate) fn bytes(request: &EvaluateRequest) -> usize {
    1024 + 64 * atoms(request)
}

fn atoms(request: &EvaluateRequest) -> usize {
    request.structure.as_ref().map_or(0, |structure| structure.numbers.len())
}

impl Models {
    /// Evaluates a request, or refuses it if the server is too busy. Dropping the future withdraws the request.
    pub async fn evaluate(&self, caller: &Caller, request: EvaluateRequest) -> Reply {
        self.admit(caller, request, WhenBusy::Refuse).await.await
    }

    /// Queues a request, and returns its reply to come.
    pub(crate) async fn admit(
        &self,
        caller: &Caller,
        request: EvaluateRequest,
        when_busy: WhenBusy,
    ) -> impl Future<Output = Reply> + use<> {
        let mut observation = Observation::start(caller, atoms(&request));
        let queued = self.enqueue(caller, request, when_busy, &mut observation).await;
        let deadline = caller.deadline;
        async move {
            let reply = match (queued, deadline) {
                (Err(error), _) => Err(error),
                (Ok(reply), None) => reply.await,
                (Ok(reply), Some(deadline)) => {
                    tokio::time::timeout_at(deadline.into(), reply).await.unwrap_or(Err(RequestError::Deadline))
                }
            };
            observation.finish(reply)
        }
    }

    async fn enqueue(
        &self,
        caller: &Caller,
        request: EvaluateRequest,
        when_busy: WhenBusy,
        observation: &mut Observation,
    ) -> Result<impl Future<Output = Result<(EvaluateResponse, Duration), RequestError>> + use<>, RequestError> {
        let (Caller { client, party, deadline, .. }, atoms, bytes) = (caller, atoms(&request), bytes(&request));
        client.check()?;
        let batcher = self.find(&request.model, &request.model_sha256, &request.precision)?;
        observation.set_model(batcher.card());
        let (checked, remarks) = check(&batcher, request)?;
        let share = match when_busy {
            WhenBusy::Wait => self.held.take(*party, bytes).await,
            WhenBusy::Refuse => self.held.try_take(*party, bytes).ok_or(RequestError::Overloaded("queue"))?,
        };
        // Under overload every request would otherwise reach a worker just too late, and none be answered in time.
        if let (WhenBusy::Refuse, Some(deadline)) = (when_busy, deadline)
            && let Some(wait) = batcher.expected_wait(&checked, *party)
            && wait > deadline.saturating_duration_since(Instant::now()) / 2
        {
            return Err(RequestError::TooLate(wait));
        }
        client.quota.pace(atoms, *deadline).await?;
        client.check()?;
        let answer = batcher.submit(checked, *party, *deadline);
        Ok(async move {
            let (Answer { prediction, batch_size, waited }, _share) = (answer.await?, share);
            let Remarks { model, model_sha256, precision, warnings } = remarks;
            let batch_size = batch_size as u32;
            Ok((EvaluateResponse { model, model_sha256, precision, warnings, batch_size, ..prediction.into() }, waited))
        })
    }
}

/// What a response says besides the prediction.
struct Remarks {
    model: String,
    model_sha256: String,
    precision: String,
    warnings: Vec<String>,
}

fn check(batcher: &InferenceBatcher, request: EvaluateRequest) -> Result<(Checked, Remarks), RequestError> {
    if let Some(term) = request.terms.first() {
        return Err(RequestError::UnknownTerm(excerpt(&term.name)));
    }
    if let Some(output) = request.outputs.iter().find(|output| !Prediction::OUTPUTS.contains(&output.as_str())) {
        return Err(RequestError::UnknownOutput(excerpt(output)));
    }
    let (card, structure) = (batcher.card(), request.structure.unwrap_or_default());
    let given = [
        ("total charge", structure.charge.is_some()),
        ("spin", structure.spin.is_some()),
        ("per-atom charges", !structure.charges.is_empty()),
    ];
    let (model, unread) = (card.name.clone(), given.into_iter().filter(|(_, given)| *given));
    let warnings = unread.map(|(what, _)| format!("model {model:?} takes no {what}, and ignores what it is given"));
    let warnings = warnings.collect();
    let remarks = Remarks { model, model_sha256: card.sha256.clone(), precision: card.precision.to_string(), warnings };
    let head = Some(request.head.as_str()).filter(|head| !head.is_empty());
    Ok((batcher.check(structure.try_into()?, head)?, remarks))
}
