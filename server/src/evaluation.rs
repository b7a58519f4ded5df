//! The way of one request message to its model's queue, and back as a response.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{self, Either};
use mlipd_atoms::{Output, Prediction};
use mlipd_physics::terms::Part;
use mlipd_proto::v1::{Contribution, EvaluateRequest, EvaluateResponse};

use crate::batcher::Answer;
use crate::budget::{Budget, Share};
use crate::models::Served;
use crate::outputs::Query;
use crate::telemetry::Observation;
use crate::{Caller, Models, Party, RequestError};

pub(crate) type Reply = Result<EvaluateResponse, RequestError>;

/// What to do with a request that there is no room or time for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WhenBusy {
    Refuse,
    Wait,
}

impl WhenBusy {
    async fn take(
        self,
        budget: &Arc<Budget>,
        party: Party,
        bytes: usize,
        name: &'static str,
    ) -> Result<Share, RequestError> {
        match self {
            Self::Wait => Ok(budget.take(party, bytes).await),
            Self::Refuse => budget.try_take(party, bytes).ok_or(RequestError::Overloaded(name)),
        }
    }
}

pub(crate) fn atoms(request: &EvaluateRequest) -> usize {
    request.structure.as_ref().map_or(0, |structure| structure.numbers.len())
}

fn contribution(Part { name, prediction: Prediction { energy, forces, stress, .. } }: Part) -> Contribution {
    let (forces, stress) = (forces.into_flattened(), stress.map(Vec::from).unwrap_or_default());
    Contribution { name: name.to_owned(), energy, forces, stress }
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
        let model = self.find(&request.model, &request.model_sha256, &request.precision);
        self.admit_to(model, caller, request, when_busy).await
    }

    /// The same for a model that has been looked for already.
    pub(crate) async fn admit_to(
        &self,
        model: Result<Arc<Served>, RequestError>,
        caller: &Caller,
        request: EvaluateRequest,
        when_busy: WhenBusy,
    ) -> impl Future<Output = Reply> + use<> {
        let mut observation = Observation::start(caller, atoms(&request));
        let queued = self.enqueue(model, caller, request, when_busy, &mut observation).await;
        // Combinators hold the future once, where an async block would have room for it at each `await`.
        let reply = match (queued, caller.deadline) {
            (Err(error), _) => Either::Left(future::err(error)),
            (Ok(reply), None) => Either::Right(Either::Left(reply)),
            (Ok(reply), Some(deadline)) => {
                let timed = Box::pin(tokio::time::timeout_at(deadline.into(), reply));
                Either::Right(Either::Right(timed.map(|reply| reply.unwrap_or(Err(RequestError::Deadline)))))
            }
        };
        reply.map(|reply| observation.finish(reply))
    }

    async fn enqueue(
        &self,
        model: Result<Arc<Served>, RequestError>,
        caller: &Caller,
        request: EvaluateRequest,
        when_busy: WhenBusy,
        observation: &mut Observation,
    ) -> Result<impl Future<Output = Result<(EvaluateResponse, Duration), RequestError>> + use<>, RequestError> {
        let Caller { client, party, deadline, .. } = caller;
        client.check()?;
        let model = model?;
        observation.set_model(model.card());
        let Query { first, sequel, bytes, warnings, embedding_fingerprint } =
            Query::new(&model, caller, request, self.outputs.capacity() / 2)?;
        let [queued, large] = bytes;
        let room = match large {
            0 => None,
            _ => Some(when_busy.take(&self.outputs, *party, large, "memory for large outputs").await?),
        };
        let share = (room, when_busy.take(&self.held, *party, queued, "queue").await?);
        // Under overload every request would otherwise reach a worker just too late, and none be answered in time.
        if let (WhenBusy::Refuse, Some(deadline)) = (when_busy, deadline)
            && let Some(wait) = model.batcher.expected_wait(&first, *party)
            && wait > deadline.saturating_duration_since(Instant::now()) / 2
        {
            return Err(RequestError::TooLate(wait));
        }
        client.quota.pace(first.quota, *deadline).await?;
        client.check()?;
        let answer = model.batcher.clone().submit(first, *party, *deadline);
        Ok(async move {
            let (Answer { mut prediction, parts, graph, batch_size, waited }, _share) = (answer.await?, share);
            if let Some(sequel) = sequel {
                prediction.arrays.extend(Box::pin(sequel.run(prediction.energy)).await?);
            }
            let properties = prediction.arrays.remove(&Output::Properties).map(|array| array.values);
            let response = EvaluateResponse {
                properties: properties
                    .into_iter()
                    .flat_map(|all| model.card().properties.iter().cloned().zip(all))
                    .collect(),
                model: model.card().name.clone(),
                model_sha256: model.card().sha256.clone(),
                precision: model.card().precision.to_string(),
                batch_size: batch_size as u32,
                graph: graph.map(|graph| (*graph).into()),
                warnings,
                terms: parts.into_iter().map(contribution).collect(),
                embedding_fingerprint,
                ..prediction.into()
            };
            Ok((response, waited))
        })
    }
}
