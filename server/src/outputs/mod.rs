//! The outputs that take further evaluations. Those queue as the caller's own, so they are shared out fairly, count
//! towards its quota, and stop when it stops waiting.

mod binding;
mod hessian;
mod query;

use std::collections::BTreeMap;
use std::sync::Arc;

use mlipd_atoms::{Array, Output, Outputs, Prediction, Structure};

pub(crate) use self::query::{Query, bytes};
use crate::models::Served;
use crate::{Addition, Caller, InferenceBatcher, Question, RequestError};

/// Those that come from the features of a model's layers.
const OF_FEATURES: Outputs = Outputs::EMBEDDINGS.union(Outputs::PROPERTIES);

const FURTHER: Outputs =
    Outputs::of(&[Output::BindingEnergy, Output::Hessian, Output::HessianProducts]).union(OF_FEATURES);

/// What is left to do for a request once its first evaluation has succeeded.
pub(crate) struct Sequel {
    model: Arc<Served>,
    caller: Caller,
    structure: Structure,
    head: usize,
    outputs: Outputs,
    addition: Option<Arc<Addition>>,
    /// For the Hessian's products, one after another.
    vectors: Vec<f64>,
}

impl Sequel {
    /// `energy` is that of the first evaluation.
    pub async fn run(self: Box<Self>, energy: f64) -> Result<BTreeMap<Output, Array>, RequestError> {
        let (mut arrays, embeddings) = (BTreeMap::new(), self.outputs.intersection(OF_FEATURES));
        if !embeddings.is_empty() {
            let question = Question { outputs: embeddings, ..self.structure.clone().into() };
            arrays = self.ask(self.model.embedder().await?, question).await?.arrays;
        }
        if self.outputs.has(Output::BindingEnergy) {
            arrays.insert(Output::BindingEnergy, Array::scalar(energy - self.isolated_energy().await?));
        }
        if self.outputs.has(Output::Hessian) {
            arrays.insert(Output::Hessian, self.hessian().await?);
        }
        if self.outputs.has(Output::HessianProducts) {
            arrays.insert(Output::HessianProducts, self.hessian_products().await?);
        }
        let finite = arrays.values().flat_map(|array| &array.values).all(|value| value.is_finite());
        if finite { Ok(arrays) } else { Err(RequestError::NotFinite(self.model.card().name.clone())) }
    }

    /// It is put to the request's head.
    async fn ask(&self, batcher: &Arc<InferenceBatcher>, question: Question) -> Result<Prediction, RequestError> {
        let Caller { client, party, deadline, .. } = &self.caller;
        let checked = batcher.check(Question { head: self.head, ..question })?;
        client.quota.pace(checked.quota, *deadline).await?;
        client.check()?;
        Ok(batcher.clone().submit(checked, *party, *deadline).await?.prediction)
    }
}
