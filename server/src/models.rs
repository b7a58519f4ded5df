//! The loaded models, and the way of a request message to one of them and back.

use std::sync::Arc;

use mlipd_atoms::{Card, Prediction};
use mlipd_models::source::{Licence, Model, Source};
use mlipd_proto::v1::{EvaluateRequest, EvaluateResponse};
use tokio::sync::watch;

use crate::batcher::{Checked, Outcome};
use crate::error::excerpt;
use crate::{Execution, InferenceBatcher, LoadError, RequestError};

/// Models by name, each behind its own [`InferenceBatcher`].
#[derive(Debug)]
pub struct Models {
    batchers: Vec<InferenceBatcher>,
    /// Until a device is lost.
    pub(crate) healthy: watch::Sender<bool>,
}

impl Default for Models {
    fn default() -> Self {
        Self { batchers: Vec::new(), healthy: watch::Sender::new(true) }
    }
}

/// What a response says besides the prediction.
pub(crate) struct Remarks {
    model: String,
    warnings: Vec<String>,
}

impl Remarks {
    pub fn respond(self, outcome: Outcome) -> Result<EvaluateResponse, RequestError> {
        let (Self { model, warnings }, (prediction, batch_size)) = (self, outcome?);
        Ok(EvaluateResponse { model, warnings, batch_size: batch_size as u32, ..prediction.into() })
    }
}

impl Models {
    /// Reads a model, fetching it if need be, and starts its batcher.
    pub fn load(&mut self, name: String, source: &Source, execution: &Execution) -> Result<(), LoadError> {
        if self.names().contains(&name) {
            return Err(LoadError::SameName(name));
        }
        let Model { program, sha256, licence } =
            source.load().map_err(|error| LoadError::Source { origin: source.to_string(), error })?;
        if licence == Some(Licence::Academic) {
            tracing::warn!("the licence of {source} is academic: it forbids commercial use");
        }
        let card = Card {
            name,
            architecture: program.architecture.to_owned(),
            elements: program.elements.clone(),
            cutoff: program.cutoff,
            heads: program.heads.clone(),
            precision: execution.precision,
            licence: licence.map(|licence| licence.to_string()),
            sha256,
        };
        let workers = execution.workers(&card.name, &Arc::new(program))?;
        let batcher = InferenceBatcher::new(card, workers, execution.limits, &self.healthy);
        self.batchers.push(batcher.map_err(LoadError::Thread)?);
        Ok(())
    }

    /// In the order of loading.
    pub fn cards(&self) -> impl Iterator<Item = &Card> {
        self.batchers.iter().map(InferenceBatcher::card)
    }

    /// Evaluates a request, or refuses it if its model's queue is full.
    pub async fn evaluate(&self, request: EvaluateRequest) -> Result<EvaluateResponse, RequestError> {
        let (batcher, checked, remarks) = self.check(request)?;
        remarks.respond(batcher.try_submit(checked)?.await)
    }

    fn names(&self) -> Vec<String> {
        self.cards().map(|card| card.name.clone()).collect()
    }

    fn find(&self, name: &str) -> Result<&InferenceBatcher, RequestError> {
        match (name, &self.batchers[..]) {
            ("", [only]) => Ok(only),
            ("", _) => Err(RequestError::MissingModel { models: self.names() }),
            (_, all) => (all.iter().find(|batcher| batcher.card().name == name))
                .ok_or_else(|| RequestError::UnknownModel { name: excerpt(name), models: self.names() }),
        }
    }

    pub(crate) fn check(
        &self,
        request: EvaluateRequest,
    ) -> Result<(&InferenceBatcher, Checked, Remarks), RequestError> {
        let batcher = self.find(&request.model)?;
        if let Some(term) = request.terms.first() {
            return Err(RequestError::UnknownTerm(excerpt(&term.name)));
        }
        if let Some(output) = request.outputs.iter().find(|output| !Prediction::OUTPUTS.contains(&output.as_str())) {
            return Err(RequestError::UnknownOutput(excerpt(output)));
        }
        let (model, structure) = (batcher.card().name.clone(), request.structure.unwrap_or_default());
        let given = [
            ("total charge", structure.charge.is_some()),
            ("spin", structure.spin.is_some()),
            ("per-atom charges", !structure.charges.is_empty()),
        ];
        let unread = given.into_iter().filter(|(_, given)| *given);
        let warnings = unread.map(|(what, _)| format!("model {model:?} takes no {what}, and ignores what it is given"));
        let warnings = warnings.collect();
        let head = Some(request.head.as_str()).filter(|head| !head.is_empty());
        Ok((batcher, batcher.check(structure.try_into()?, head)?, Remarks { model, warnings }))
    }
}
