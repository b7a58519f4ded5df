//! A batch as a message, and the answer as checked predictions.

use mlipd_atoms::{Array, Card, Condition, Output, Outputs, Prediction, System};
use serde::{Deserialize, Serialize};

/// Those that a model is asked for whenever it has them.
const USUAL: Outputs = Outputs::of(&[Output::Energy, Output::Forces, Output::Stress, Output::Energies]);

/// How far the atoms' energies may sum from the total, as a share of their sizes: well above float32's rounding.
const SUM_TOLERANCE: f64 = 1e-5;

/// One structure. Its atomic numbers, positions and cell are among the message's numbers, in that order.
#[derive(Serialize)]
pub struct Entry<'a> {
    atoms: usize,
    pbc: [bool; 3],
    /// Whether it has a periodic axis but no volume.
    flat: bool,
    charge: Option<f64>,
    spin: Option<f64>,
    head: &'a str,
    outputs: Vec<&'static str>,
}

/// The name and the shape of each of a structure's arrays, in the order of the message's numbers.
type Layout = Vec<(String, Vec<usize>)>;

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Results(Vec<Layout>),
    Raised(String),
    /// The model raised an error that leaves the process unfit.
    Broken(String),
}

pub fn message<'a>(card: &'a Card, batch: &[System]) -> (Vec<Entry<'a>>, Vec<f64>) {
    let mut numbers = Vec::new();
    let entry = |system: &System| {
        let structure = &system.structure;
        numbers.extend(structure.numbers().iter().map(|&number| f64::from(number)));
        numbers.extend(structure.positions().iter().chain(structure.cell().vectors()).flatten());
        let [charge, spin] = Condition::ALL.map(|condition| {
            structure.given(condition).filter(|_| card.conditions.iter().any(|(read, _)| *read == condition))
        });
        let (pbc, outputs) = (structure.cell().periodic(), asked(card, system).iter().map(Output::name).collect());
        let flat = pbc.contains(&true) && structure.cell().volume().is_none();
        Entry { atoms: structure.atoms(), pbc, flat, charge, spin, head: &card.heads[system.head], outputs }
    };
    (batch.iter().map(entry).collect(), numbers)
}

fn asked(card: &Card, system: &System) -> Outputs {
    let outputs = card.outputs.intersection(USUAL.union(system.outputs));
    match system.structure.cell().volume() {
        Some(_) => outputs,
        None => outputs.without(Outputs::of(&[Output::Stress])),
    }
}

pub fn predictions(
    card: &Card,
    batch: &[System],
    layouts: &[Layout],
    mut numbers: &[f64],
) -> Result<Vec<Prediction>, String> {
    if layouts.len() != batch.len() {
        return Err(format!("the model gave {} results for {} structures", layouts.len(), batch.len()));
    }
    let predictions = batch.iter().zip(layouts).map(|(system, layout)| prediction(card, system, layout, &mut numbers));
    let predictions = predictions.collect::<Result<_, _>>()?;
    if numbers.is_empty() { Ok(predictions) } else { Err("the model gave more numbers than its results hold".into()) }
}

fn prediction(card: &Card, system: &System, layout: &Layout, numbers: &mut &[f64]) -> Result<Prediction, String> {
    let (asked, atoms) = (asked(card, system), system.structure.atoms());
    let (mut prediction, mut given) = (Prediction::default(), Outputs::default());
    for (name, shape) in layout {
        let output = name.parse().ok().filter(|&output| asked.has(output));
        let output = output.ok_or_else(|| format!("the model gave `{name}` unasked"))?;
        let expected = match output {
            Output::Energy => vec![],
            Output::Forces => vec![atoms, 3],
            Output::Stress => vec![6],
            Output::Dipole => vec![3],
            _ => vec![atoms],
        };
        if *shape != expected {
            return Err(format!("the model gave `{name}` of shape {shape:?}, not {expected:?}"));
        }
        let values = numbers.split_off(..shape.iter().product());
        let values = values.ok_or("the model gave fewer numbers than its results hold")?;
        match output {
            Output::Energy => prediction.energy = values[0],
            Output::Forces => prediction.forces = values.as_chunks().0.to_vec(),
            Output::Stress => prediction.stress = values.try_into().ok(),
            Output::Energies => prediction.energies = values.to_vec(),
            _ => _ = prediction.arrays.insert(output, Array::new(shape, values.to_vec())),
        }
        given = given.union(Outputs::of(&[output]));
    }
    // Some calculators have stress for crystals only, and some heads have none.
    let is_needed = |&output: &Output| match output {
        Output::Stress => false,
        Output::Energies => system.outputs.has(output),
        _ => true,
    };
    if let Some(output) = asked.without(given).iter().find(is_needed) {
        return Err(format!("the model gave no `{}` for this structure", output.name()));
    }
    let (sum, size) = prediction.energies.iter().fold((0.0, 1.0), |(sum, size), e| (sum + e, size + e.abs()));
    if given.has(Output::Energies) && (sum - prediction.energy).abs() > SUM_TOLERANCE * size {
        if system.outputs.has(Output::Energies) {
            return Err(format!("the model's `energies` sum to {sum} eV, but its energy is {} eV", prediction.energy));
        }
        prediction.energies.clear();
    }
    Ok(prediction)
}
