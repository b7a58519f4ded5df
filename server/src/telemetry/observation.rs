//! Recording one request, however it ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mlipd_atoms::Card;
use mlipd_proto::v1::EvaluateResponse;
use opentelemetry::KeyValue;
use opentelemetry::trace::{Span, Status};
use tonic::Code;

use super::{METRICS, traces};
use crate::caller::Client;
use crate::{Caller, RequestError};

/// It counts as cancelled unless it is finished.
pub(crate) struct Observation {
    start: Instant,
    client: Arc<Client>,
    /// Empty if the request named none that there is.
    model: String,
    atoms: usize,
    code: Code,
    waited: Option<Duration>,
    span: Option<Box<opentelemetry_sdk::trace::Span>>,
}

impl Observation {
    pub fn start(caller: &Caller, atoms: usize) -> Self {
        let (client, span) = (caller.client.clone(), caller.trace.as_ref().and_then(traces::span).map(Box::new));
        Self { start: Instant::now(), client, model: String::new(), atoms, code: Code::Cancelled, waited: None, span }
    }

    pub fn set_model(&mut self, card: &Card) {
        self.model.clone_from(&card.name);
        self.note("mlipd.model_sha256", || card.sha256.clone());
    }

    /// A response comes with its time in the queue.
    pub fn finish(
        mut self,
        reply: Result<(EvaluateResponse, Duration), RequestError>,
    ) -> Result<EvaluateResponse, RequestError> {
        match &reply {
            Ok((response, waited)) => {
                (self.code, self.waited) = (Code::Ok, Some(*waited));
                self.note("mlipd.batch_size", || i64::from(response.batch_size));
                self.note("mlipd.queue_seconds", || waited.as_secs_f64());
            }
            Err(error) => {
                self.code = error.code();
                self.span.iter_mut().for_each(|span| span.set_status(Status::error(error.to_string())));
            }
        }
        reply.map(|(response, _)| response)
    }

    fn note<V: Into<opentelemetry::Value>>(&mut self, key: &'static str, value: impl FnOnce() -> V) {
        if let Some(span) = &mut self.span {
            span.set_attribute(KeyValue::new(key, value()));
        }
    }
}

impl Drop for Observation {
    fn drop(&mut self) {
        let (Self { model, client, atoms, .. }, code, time) = (&*self, CODES[self.code as usize], self.start.elapsed());
        METRICS.request(model, &client.name, code, self.waited.map(|waited| (*atoms, time, waited)));
        tracing::debug!(model, client = client.name, atoms, code, seconds = time.as_secs_f64(), "request");
        if let Some(span) = &mut self.span {
            span.set_attributes([
                KeyValue::new("mlipd.model", self.model.clone()),
                KeyValue::new("mlipd.client", self.client.name.clone()),
                KeyValue::new("mlipd.atoms", self.atoms as i64),
                KeyValue::new("mlipd.code", code),
            ]);
        }
    }
}

/// gRPC's names, by number.
const CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];
