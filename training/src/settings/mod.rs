//! What a run is told, with the defaults.

mod check;
mod document;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

use mlipd_models::fresh::Family;
use mlipd_models::program::Reduction;
use serde::{Deserialize, Serialize};

pub use self::document::Document;
pub use self::values::{Normaliser, ReferenceSource, Weight};
use crate::data::Reading;

/// The keys are described in `docs/training.md`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Settings {
    pub model: Option<String>,
    pub head: Option<String>,
    pub architecture: Option<Architecture>,
    pub output: Option<PathBuf>,
    pub data: Data,
    pub references: References,
    #[serde(deserialize_with = "values::one_or_more")]
    pub freeze: Vec<String>,
    pub properties: BTreeMap<String, Property>,
    pub loss: Losses,
    pub optimizer: Optimizer,
    pub schedule: Schedule,
    pub batch: Batch,
    pub epochs: usize,
    pub patience: Option<usize>,
    pub seed: u64,
    pub checkpoint_seconds: f64,
}

impl Default for Settings {
    fn default() -> Self {
        let (model, head, architecture, output, data, references, freeze, properties) = Default::default();
        let (loss, optimizer, schedule, batch, patience, seed) = Default::default();
        Self {
            model,
            head,
            architecture,
            output,
            data,
            references,
            freeze,
            properties,
            loss,
            optimizer,
            schedule,
            batch,
            epochs: 50,
            patience,
            seed,
            checkpoint_seconds: 60.0,
        }
    }
}

impl Settings {
    /// The highest. A model that knows something already takes smaller steps.
    pub(crate) fn learning_rate(&self) -> f64 {
        self.optimizer.learning_rate.unwrap_or(if self.architecture.is_some() { 0.01 } else { 0.004 })
    }
}

/// A new model. What is `None` has its family's default.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Architecture {
    pub kind: Family,
    pub cutoff: f64,
    pub channels: usize,
    pub layers: Option<usize>,
    pub degree: Option<usize>,
    pub harmonics: Option<usize>,
    pub correlation: Option<usize>,
    pub radial_functions: usize,
    pub radial_hidden: Option<Vec<usize>>,
    pub normaliser: Scaling,
}

impl Default for Architecture {
    fn default() -> Self {
        let (layers, degree, harmonics, correlation, radial_hidden) = Default::default();
        let (kind, normaliser) = (Family::Mace, Scaling::Rms);
        Self {
            kind,
            cutoff: 5.0,
            channels: 32,
            layers,
            degree,
            harmonics,
            correlation,
            radial_functions: 8,
            radial_hidden,
            normaliser,
        }
    }
}

/// What a new model's atoms' energies are measured in.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scaling {
    /// The root mean square of the forces' components, times 1 Å.
    Rms,
    /// The deviation of the energies per atom, from their mean.
    MeanStd,
    /// eV.
    None,
}

/// The files, and how they are divided.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Data {
    #[serde(deserialize_with = "values::one_or_more")]
    pub train: Vec<PathBuf>,
    #[serde(deserialize_with = "values::one_or_more")]
    pub validation: Vec<PathBuf>,
    #[serde(deserialize_with = "values::one_or_more")]
    pub test: Vec<PathBuf>,
    pub validation_fraction: Option<f64>,
    pub test_fraction: Option<f64>,
    pub limit: Option<usize>,
    pub keys: crate::data::Keys,
    pub units: crate::data::Units,
}

impl Settings {
    /// How its files are read.
    pub fn reading(&self) -> Reading {
        let key = |(name, property): (&String, &Property)| (name.clone(), property.key.clone().unwrap_or(name.clone()));
        Reading {
            keys: self.data.keys.clone(),
            units: self.data.units.clone(),
            properties: self.properties.iter().map(key).collect(),
        }
    }
}

/// Where the reference energies come from.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct References {
    pub source: ReferenceSource,
    pub ridge: f64,
    pub shift: Option<bool>,
    pub trainable: bool,
}

/// A number of each structure that is learnt beside the energy.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Property {
    pub key: Option<String>,
    pub reduction: Reduction,
    pub normalisers: Option<Vec<Normaliser>>,
    pub hidden: usize,
    pub loss: Loss,
}

impl Default for Property {
    fn default() -> Self {
        Self { key: None, reduction: Reduction::Mean, normalisers: None, hidden: 64, loss: Loss::default() }
    }
}

/// One for each label.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Losses {
    pub energy: Loss,
    pub forces: Loss,
    pub stress: Loss,
}

/// What an error costs.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Loss {
    pub kind: LossKind,
    pub delta: f64,
    pub weight: Option<Weight>,
}

impl Default for Loss {
    fn default() -> Self {
        Self { kind: LossKind::Mse, delta: 0.01, weight: None }
    }
}

/// A function of an error x.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LossKind {
    /// x²
    Mse,
    /// |x|
    Mae,
    /// x² / 2 up to `delta`, and straight from there.
    Huber,
}

/// AdamW, and the average of its weights.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Optimizer {
    pub learning_rate: Option<f64>,
    pub betas: [f64; 2],
    pub weight_decay: f64,
    pub amsgrad: bool,
    pub clip: Option<f64>,
    pub average: f64,
}

impl Default for Optimizer {
    fn default() -> Self {
        Self {
            learning_rate: None,
            betas: [0.9, 0.999],
            weight_decay: 0.0,
            amsgrad: false,
            clip: Some(10.0),
            average: 0.99,
        }
    }
}

/// How the learning rate changes.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Schedule {
    pub kind: ScheduleKind,
    pub warmup_epochs: f64,
    pub floor: f64,
    pub patience: usize,
    pub factor: f64,
}

impl Default for Schedule {
    fn default() -> Self {
        Self { kind: ScheduleKind::Cosine, warmup_epochs: 1.0, floor: 0.01, patience: 5, factor: 0.5 }
    }
}

/// What follows the warm-up.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum ScheduleKind {
    Cosine,
    Plateau,
    Constant,
}

/// A batch ends at whichever bound it meets first.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Batch {
    pub edges: usize,
    pub structures: Option<usize>,
}

impl Default for Batch {
    fn default() -> Self {
        Self { edges: 20_000, structures: Some(4) }
    }
}
