//! A frame's result as a line of JSON.

use mlipd_atoms::Prediction;
use mlipd_proto::v1::{Contribution, Graph};
use serde_json::{Value, json};

use super::Found;

/// The keys that every result has come first.
pub fn success(frame: usize, Found { prediction, graph, terms, properties }: Found) -> String {
    let Prediction { energy, energies, forces, stress, arrays } = prediction;
    let energies = Some(energies).filter(|energies| !energies.is_empty());
    let usual = [
        ("energy", json!(energy)),
        ("forces", json!(forces)),
        ("stress", json!(stress)),
        ("energies", json!(energies)),
    ];
    let arrays = arrays.iter().map(|(output, array)| (output.name(), nested(&array.shape, &array.values)));
    let graph = graph.map(|Graph { centres, neighbours, shifts, distances }| {
        let shifts = shifts.as_chunks::<3>().0;
        ("graph", json!({ "centres": centres, "neighbours": neighbours, "shifts": shifts, "distances": distances }))
    });
    let share = |Contribution { name, energy, forces, stress }| {
        let (forces, stress) = (forces.as_chunks::<3>().0, Some(stress).filter(|stress| !stress.is_empty()));
        (name, json!({ "energy": energy, "forces": forces, "stress": stress }))
    };
    let terms = (!terms.is_empty()).then(|| ("terms", terms.into_iter().map(share).collect()));
    let properties = (!properties.is_empty()).then(|| ("properties", json!(properties)));
    line(frame, usual.into_iter().chain(terms).chain(properties).chain(arrays).chain(graph))
}

pub fn failure(frame: usize, error: &str) -> String {
    line(frame, [("error", json!(error))].into_iter())
}

fn line(frame: usize, entries: impl Iterator<Item = (&'static str, Value)>) -> String {
    format!("{{\"frame\":{frame}{}}}", entries.map(|(key, value)| format!(",\"{key}\":{value}")).collect::<String>())
}

fn nested(shape: &[usize], values: &[f64]) -> Value {
    match shape {
        [] => json!(values[0]),
        [count, rest @ ..] => {
            values.chunks((values.len() / count.max(&1)).max(1)).map(|part| nested(rest, part)).collect()
        }
    }
}
