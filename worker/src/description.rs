//! What a worker says of its model, and the card that follows from it.

use std::collections::BTreeMap;

use mlipd_atoms::{Card, Condition, Embedding, Output, Outputs, element};
use serde::Deserialize;

use crate::Settings;

/// `Description` of `model.py`, with the hash.
#[derive(Deserialize)]
pub struct Description {
    architecture: String,
    elements: Option<Vec<u32>>,
    cutoff: Option<f64>,
    heads: Vec<String>,
    precision: String,
    outputs: Vec<String>,
    conditions: BTreeMap<String, Option<(i32, i32)>>,
    conservative: Option<bool>,
    sha256: String,
}

impl Description {
    pub fn card(self, name: &str, settings: &Settings) -> Result<Card, String> {
        if let (Some(known), Some(said)) = (self.conservative, settings.conservative)
            && known != said
        {
            let are = if known { "are" } else { "are not" };
            return Err(format!("`conservative` is {said}, but the model's forces {are} the gradient of its energy"));
        }
        let outputs: Outputs = self.outputs.iter().filter_map(|name| name.parse().ok()).collect();
        if !(outputs.has(Output::Energy) && outputs.has(Output::Forces)) {
            return Err(format!("a model must give energy and forces, and this one gives {outputs:?}"));
        }
        if self.heads.is_empty() {
            return Err("the model has no head".into());
        }
        if let Some(cutoff) = self.cutoff.filter(|&cutoff| cutoff <= 0.0) {
            return Err(format!("the model's cutoff is {cutoff} Å"));
        }
        let is_covered = |number: &u32| self.elements.as_ref().is_none_or(|elements| elements.contains(number));
        let read = |condition: Condition| {
            let covered = self.conditions.get(condition.name())?;
            Some((condition, covered.map(|(least, most)| least..=most)))
        };
        Ok(Card {
            properties: Vec::new(),
            name: name.to_owned(),
            elements: (1..).take_while(|&number| element::symbol(number).is_some()).filter(is_covered).collect(),
            conditions: Condition::ALL.into_iter().filter_map(read).collect(),
            architecture: self.architecture,
            cutoff: self.cutoff,
            heads: self.heads,
            precision: self.precision.parse().map_err(|_| format!("the model computes in {}", self.precision))?,
            licence: settings.licence.clone(),
            sha256: self.sha256,
            outputs,
            embedding: Embedding::default(),
            conservative: self.conservative.or(settings.conservative),
            members: 1,
            terms: Vec::new(),
        })
    }
}
