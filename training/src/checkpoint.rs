//! The checkpoint of a run: safetensors, with a description in its metadata.
//!
//! It holds the whole model, so a later release goes on from it however that would have prepared one. A change to the
//! serde form of what is described takes a new [`VERSION`] and a migration; the tests keep a file of each.

use std::sync::Arc;

use mlipd_atoms::Condition;
use mlipd_models::{Definition, Model};
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::data::Sample;
use crate::optimizer::Slot;
use crate::run::{Progress, State};
use crate::trainable::Trainable;
use crate::{Error, Result, Run};

const VERSION: u32 = 1;

const KEY: &str = "mlipd.training";

/// A model file; five float64 for each trained weight; the best weights; and the CRC-32 of the description and those.
const TENSORS: [&str; 4] = ["model", "optimizer", "best", "crc32"];

/// The settings that may change when a run goes on. The model and the data are compared by their content.
const FREE: [&str; 9] = [
    "/epochs",
    "/patience",
    "/checkpoint_seconds",
    "/output",
    "/model",
    "/data/train",
    "/data/validation",
    "/data/test",
    "/references/source/file",
];

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Description<T, P> {
    version: u32,
    /// What tells the run from another.
    identity: Value,
    trainable: T,
    progress: P,
}

fn bytes<'a>(numbers: impl IntoIterator<Item = &'a f64>) -> Vec<u8> {
    numbers.into_iter().flat_map(|number| number.to_le_bytes()).collect()
}

fn checksum<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.into_iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

fn digest(samples: &[Sample]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for Sample { structure, energy, forces, stress, properties, .. } in samples {
        structure.numbers().iter().for_each(|number| hasher.update(&number.to_le_bytes()));
        hasher.update(&structure.cell().periodic().map(u8::from));
        hasher.update(&bytes(&Condition::ALL.map(|condition| structure.condition(condition))));
        let vectors = structure.positions().iter().chain(structure.cell().vectors()).chain(forces.iter().flatten());
        hasher
            .update(&bytes(vectors.flatten().chain(energy).chain(stress.iter().flatten()).chain(properties.values())));
    }
    hasher.finalize()
}

/// The first key of `stored` that has another value now. Keys that only a later release has are passed over.
fn difference(stored: &Value, now: &Value, key: &str) -> Option<String> {
    let is_open = ["properties", "weight"].iter().any(|name| key.ends_with(name));
    match (stored, now) {
        (Value::Object(entries), Value::Object(_)) if !is_open => entries
            .iter()
            .find_map(|(name, value)| difference(value, &now[name], format!("{key}.{name}").trim_start_matches('.'))),
        _ if stored == now => None,
        _ if key.starts_with("the ") => Some(format!("{key} has changed")),
        _ => Some(format!("{key:.60} was {:.200}, and is {:.200}", stored.to_string(), now.to_string())),
    }
}

impl Run {
    fn identity(&self) -> Value {
        let (setup, mut identity) = (&self.setup, json!(self.setup.settings));
        FREE.iter().for_each(|key| _ = identity.pointer_mut(key).map(Value::take));
        identity["optimizer"]["learning_rate"] = json!(setup.settings.learning_rate());
        identity["--dtype"] = json!(setup.processor.precision.to_string());
        identity["the model"] = json!(setup.model.as_ref().map(|model| &model.sha256));
        identity["the data"] =
            json!([&setup.sets.train, &setup.sets.validation, &setup.sets.isolated].map(|set| digest(set)));
        identity["the file of reference energies"] = json!(setup.references);
        identity
    }

    /// All that it takes to go on from here.
    pub fn checkpoint(&self) -> Vec<u8> {
        let State { program, trainable, progress, slots, best } = &self.state;
        let description = Description { version: VERSION, identity: self.identity(), trainable, progress };
        let text = serde_json::to_string(&description).expect("it is plain data");
        let parts =
            [Model::new(Definition::Program(program.clone())).to_file(), bytes(slots.as_flattened()), bytes(best)];
        let sum = checksum([text.as_bytes()].into_iter().chain(parts.iter().map(Vec::as_slice))).to_le_bytes();
        let tensors =
            parts.iter().map(Vec::as_slice).chain([&sum[..]]).zip([Dtype::U8, Dtype::F64, Dtype::F64, Dtype::U32]);
        let view =
            |(data, dtype): (_, Dtype)| TensorView::new(dtype, vec![<[u8]>::len(data) * 8 / dtype.bitsize()], data);
        let tensors = tensors.map(|each| view(each).expect("it fills its shape"));
        safetensors::serialize(TENSORS.into_iter().zip(tensors), Some([(KEY.to_owned(), text)].into()))
            .expect("they have been checked")
    }

    /// Goes on from a checkpoint of the same run. It must not have taken a step.
    pub fn restore(&mut self, file: &[u8]) -> Result<()> {
        let damaged = |cause: &dyn std::fmt::Display| {
            Error::Checkpoint(format!(
                "it is damaged, or no checkpoint of training ({:.200})",
                cause.to_string().escape_debug().to_string()
            ))
        };
        let (_, header) = SafeTensors::read_metadata(file).map_err(|error| damaged(&error))?;
        let text =
            header.metadata().as_ref().and_then(|all| all.get(KEY)).ok_or_else(|| damaged(&"it has no description"))?;
        let description: Value = serde_json::from_str(text).map_err(|error| damaged(&error))?;
        if description["version"].as_u64().is_some_and(|version| version > VERSION.into()) {
            return Err(Error::Checkpoint(format!(
                "it is in version {}, which a newer mlipd has written",
                description["version"]
            )));
        }
        let tensors = SafeTensors::deserialize(file).map_err(|error| damaged(&error))?;
        let [model, slots, best, sum] =
            TENSORS.map(|name| tensors.tensor(name).map_or(&[][..], |tensor| tensor.data()));
        if checksum([text.as_bytes(), model, slots, best]).to_le_bytes() != sum {
            return Err(damaged(&"its checksum is wrong"));
        }
        let Description::<Trainable, Progress> { identity, trainable, progress, .. } =
            serde_json::from_value(description).map_err(|error| damaged(&error))?;
        if let Some(change) = difference(&identity, &self.identity(), "") {
            return Err(Error::Checkpoint(format!("it is another run's: {change}")));
        }
        let model = Model::from_file(model).map_err(|error| damaged(&error))?;
        let [slots, best] =
            [slots, best].map(|data| Vec::from_iter(data.as_chunks().0.iter().copied().map(f64::from_le_bytes)));
        let slots: Vec<Slot> = slots.as_chunks().0.to_vec();
        let own = &self.state.program;
        let program = model.definition.program().filter(|program| {
            (&program.elements, program.properties.len()) == (&own.elements, own.properties.len())
                && trainable.fits(program)
                && [slots.len(), best.len()] == [trainable.len(); 2]
                && progress
                    .cuts
                    .iter()
                    .chain([&progress.best_epoch])
                    .all(|&epoch| epoch < progress.history.len().max(1))
        });
        let program = Arc::clone(program.ok_or_else(|| damaged(&"its parts do not fit each other"))?);
        self.state = State { program, trainable, progress, slots, best };
        Ok(())
    }
}
