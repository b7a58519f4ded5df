//! The ranges of the settings, and which go together.

use std::fmt::Debug;
use std::ops::RangeBounds;

use mlipd_models::fresh::Family;
use mlipd_models::program;

use super::{Architecture, Loss, ReferenceSource, Settings};

/// A property's metrics would be taken for theirs.
const TAKEN: [&str; 3] = ["energy", "forces", "stress"];

fn within<T: PartialOrd + Debug>(
    key: &str,
    value: impl Into<Option<T>>,
    range: impl RangeBounds<T>,
) -> Result<(), String> {
    use std::ops::Bound::*;
    let Some(value) = value.into().filter(|value| !range.contains(value)) else { return Ok(()) };
    let lower = match range.start_bound() {
        Included(least) => format!("{least:?} or more"),
        Excluded(least) => format!("above {least:?}"),
        Unbounded => "a number".to_owned(),
    };
    let upper = match range.end_bound() {
        Included(most) => format!(", and at most {most:?}"),
        Excluded(most) => format!(", and below {most:?}"),
        Unbounded => String::new(),
    };
    Err(format!("{key} is {value:?}, but must be {lower}{upper}"))
}

fn positive(key: &str, value: impl Into<Option<f64>>) -> Result<(), String> {
    within(key, value, (std::ops::Bound::Excluded(0.0), std::ops::Bound::Unbounded))
}

fn require(holds: bool, problem: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(problem.to_owned()) }
}

impl Settings {
    pub(super) fn check(&self) -> Result<(), String> {
        let Self { data, optimizer, schedule, references, loss, .. } = self;
        require(
            self.model.is_some() || self.architecture.is_some(),
            "name a model to tune (--model), or an architecture to start (architecture.kind=mace)",
        )?;
        require(
            self.model.is_none() || self.architecture.is_none(),
            "there is both a model and an architecture; give one",
        )?;
        require(!data.train.is_empty(), "name the data to train on (--data, or data.train)")?;
        require(self.output.is_some(), "name the model file to write (-o, or output)")?;
        if let Some(architecture) = &self.architecture {
            architecture.check()?;
            require(references.source != ReferenceSource::Keep, "references.source is keep, but a new model has none")?;
            require(self.head.is_none(), "there is a head, but a new model has none to choose from")?;
        }
        for (name, files, fraction) in
            [("validation", &data.validation, data.validation_fraction), ("test", &data.test, data.test_fraction)]
        {
            within(&format!("data.{name}_fraction"), fraction, 0.0..1.0)?;
            require(
                files.is_empty() || fraction.is_none(),
                &format!("give data.{name} or data.{name}_fraction, not both"),
            )?;
        }
        require(
            data.keys.stress.is_none() || data.keys.virial.is_none(),
            "give data.keys.stress or data.keys.virial, not both",
        )?;
        require(
            data.validation_fraction.unwrap_or(0.0) + data.test_fraction.unwrap_or(0.0) < 1.0,
            "data.validation_fraction and data.test_fraction leave nothing to train on",
        )?;
        within("data.limit", data.limit, 1..)?;
        within("references.ridge", references.ridge, 0.0..)?;
        let own = [("energy", &loss.energy), ("forces", &loss.forces), ("stress", &loss.stress)];
        own.into_iter().try_for_each(|(name, Loss { delta, .. })| positive(&format!("loss.{name}.delta"), *delta))?;
        for (name, property) in &self.properties {
            let is_free = program::Property::is_name(name) && !TAKEN.contains(&&**name);
            require(
                is_free,
                &format!(
                    "a property cannot be named {name:?}: use letters, digits and _, and none of {}",
                    TAKEN.join(", ")
                ),
            )?;
            within(&format!("properties.{name}.hidden"), property.hidden, 1..=4096)?;
            positive(&format!("properties.{name}.loss.delta"), property.loss.delta)?;
        }
        positive("optimizer.learning_rate", optimizer.learning_rate)?;
        optimizer.betas.iter().try_for_each(|&beta| within("one of optimizer.betas", beta, 0.0..1.0))?;
        within("optimizer.weight_decay", optimizer.weight_decay, 0.0..)?;
        positive("optimizer.clip", optimizer.clip)?;
        within("optimizer.average", optimizer.average, 0.0..1.0)?;
        within("schedule.warmup_epochs", schedule.warmup_epochs, 0.0..)?;
        within("schedule.floor", schedule.floor, 0.0..=1.0)?;
        within("schedule.factor", schedule.factor, 0.0..=1.0)?;
        within("schedule.patience", schedule.patience, 1..)?;
        within("batch.edges", self.batch.edges, 1..)?;
        within("batch.structures", self.batch.structures, 1..)?;
        within("patience", self.patience, 1..)?;
        within("checkpoint_seconds", self.checkpoint_seconds, 0.0..)
    }
}

impl Architecture {
    /// The layers, the highest degrees of the features and of the harmonics, and the correlation.
    pub(crate) fn sizes(&self) -> [usize; 4] {
        let [layers, degree, harmonics] = if self.kind == Family::Mace { [2, 1, 3] } else { [3, 2, 2] };
        let harmonics = self.harmonics.unwrap_or(harmonics.max(self.degree.unwrap_or(0)));
        [
            self.layers.unwrap_or(layers),
            self.degree.unwrap_or(degree.min(harmonics)),
            harmonics,
            self.correlation.unwrap_or(3),
        ]
    }

    fn check(&self) -> Result<(), String> {
        within("architecture.cutoff", self.cutoff, 0.5..=20.0)?;
        within("architecture.channels", self.channels, 1..=1024)?;
        within("architecture.layers", self.layers, 1..=8)?;
        within("architecture.harmonics", self.harmonics, 0..=3)?;
        within("architecture.degree", self.degree, 0..=self.harmonics.unwrap_or(3))?;
        within("architecture.correlation", self.correlation, 1..=3)?;
        require(self.kind == Family::Mace || self.correlation.is_none(), "architecture.correlation is for MACE alone")?;
        within("architecture.radial_functions", self.radial_functions, 1..=256)?;
        within("the length of architecture.radial_hidden", self.radial_hidden.as_ref().map(Vec::len), 0..=8)?;
        self.radial_hidden
            .iter()
            .flatten()
            .try_for_each(|&width| within("one of architecture.radial_hidden", width, 1..=1024))
    }
}
