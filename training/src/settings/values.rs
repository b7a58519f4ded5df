//! Settings that can be written in more than one form.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, from_value};

pub(super) fn one_or_more<'de, D: Deserializer<'de>, T: DeserializeOwned>(given: D) -> Result<Vec<T>, D::Error> {
    match Value::deserialize(given)? {
        Value::Null => Ok(Vec::new()),
        list @ Value::Array(_) => from_value(list),
        one => from_value(one).map(|one| vec![one]),
    }
    .map_err(D::Error::custom)
}

/// The weight of a loss from each of some epochs on. The first is epoch 1.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub struct Weight(BTreeMap<usize, f64>);

impl TryFrom<Value> for Weight {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let steps: Option<BTreeMap<usize, f64>> =
            value.as_f64().map(|weight| [(1, weight)].into()).or(from_value(value).ok());
        let steps =
            steps.filter(|steps| steps.range(..=1).next().is_some() && steps.values().all(|&weight| weight >= 0.0));
        steps.map(Self).ok_or(
            "give a number of 0 or more, or one from epoch 1 and from each later change on, such as {1: 1, 100: 25}",
        )
    }
}

impl Weight {
    pub(crate) fn at(&self, epoch: usize) -> f64 {
        self.0.range(..=epoch.max(1)).next_back().map_or(0.0, |(_, &weight)| weight)
    }

    /// The epochs at which it may change.
    pub(crate) fn changes(&self) -> impl Iterator<Item = usize> {
        self.0.keys().copied()
    }
}

/// Of reference energies.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "String", rename_all = "snake_case")]
pub enum ReferenceSource {
    /// Isolated atoms if there is one of each element, or else a fit.
    #[default]
    Auto,
    /// The model's own.
    Keep,
    /// Least squares.
    Fit,
    /// Frames of one atom.
    Isolated,
    /// JSON or text.
    File(PathBuf),
}

impl From<String> for ReferenceSource {
    fn from(text: String) -> Self {
        match &*text.to_lowercase() {
            "auto" => Self::Auto,
            "keep" => Self::Keep,
            "fit" => Self::Fit,
            "isolated" => Self::Isolated,
            _ => Self::File(text.into()),
        }
    }
}

/// A normaliser of a property. The numbers that it lacks are taken from the training set.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "Value", rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Normaliser {
    MeanStd,
    Rms,
    PerAtom,
    References,
    Given(mlipd_models::program::Normaliser),
}

impl TryFrom<Value> for Normaliser {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        use mlipd_models::program::Normaliser::{MeanStd, References, Rms};
        let given = match value.get("references") {
            Some(each) => crate::references::from_json(each).ok().map(References),
            None => from_value(value.clone()).ok(),
        };
        match (value.as_str(), given) {
            (Some("mean_std"), _) => Ok(Self::MeanStd),
            (Some("rms"), _) => Ok(Self::Rms),
            (Some("per_atom"), _) => Ok(Self::PerAtom),
            (Some("references"), _) => Ok(Self::References),
            (_, Some(MeanStd { deviation: divisor, .. } | Rms(divisor))) if divisor <= 0.0 => {
                Err("it must divide by more than 0")
            }
            (_, Some(given)) => Ok(Self::Given(given)),
            _ => Err("use per_atom, mean_std, rms or references, or give their numbers, as in {mean_std: {mean: 1, \
                      deviation: 2}}, {rms: 2} or {references: {H: 1, O: 2}}"),
        }
    }
}
