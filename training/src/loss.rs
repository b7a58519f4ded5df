//! The loss: a weighted sum of terms, each the mean cost of the errors of one kind of label.
//!
//! The errors are those of each energy per atom, of each component of each force, of all nine components of each
//! stress, and of each property as it is normalised. A label that is missing is in no mean.

use mlipd_atoms::{Output, Prediction};
use mlipd_engine::learning::Pull;
use mlipd_models::Program;
use mlipd_models::program::{Normaliser, Property};

use crate::data::Sample;
use crate::settings::{Loss, LossKind, Settings};

/// Of the energy, the forces and the stress.
const DEFAULT_WEIGHTS: [f64; 3] = [1.0, 25.0, 0.0];

/// How often each of Voigt's components is in the tensor.
const REPEATS: [f64; 6] = [1.0, 1.0, 1.0, 2.0, 2.0, 2.0];

/// Its terms are the energy, the forces, the stress, and then the program's properties.
#[derive(Debug)]
pub struct Objective {
    losses: Vec<Loss>,
    properties: Vec<Property>,
}

impl Loss {
    /// The cost of an error, and its derivative.
    fn cost(&self, error: f64) -> (f64, f64) {
        let sign = if error == 0.0 { 0.0 } else { error.signum() };
        match self.kind {
            LossKind::Mse => (error * error, 2.0 * error),
            LossKind::Mae => (error.abs(), sign),
            LossKind::Huber if error.abs() < self.delta => (error * error / 2.0, error),
            LossKind::Huber => (self.delta * (error.abs() - self.delta / 2.0), self.delta * sign),
        }
    }
}

impl Objective {
    /// The settings must have each of the program's properties.
    pub fn new(settings: &Settings, program: &Program) -> Self {
        let own = [&settings.loss.energy, &settings.loss.forces, &settings.loss.stress].into_iter();
        let losses = own.chain(program.properties.iter().map(|property| &settings.properties[&property.name].loss));
        Self { losses: losses.cloned().collect(), properties: program.properties.clone() }
    }

    /// Of its terms.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        ["energy", "forces", "stress"].into_iter().chain(self.properties.iter().map(|property| &*property.name))
    }

    /// Each term's in an epoch.
    pub fn weights(&self, epoch: usize) -> Vec<f64> {
        let defaults = DEFAULT_WEIGHTS.into_iter().chain(std::iter::repeat(1.0));
        self.losses
            .iter()
            .zip(defaults)
            .map(|(loss, default)| loss.weight.as_ref().map_or(default, |weight| weight.at(epoch)))
            .collect()
    }

    /// The first epoch, and those that have new weights.
    pub(crate) fn changes(&self) -> impl Iterator<Item = usize> {
        self.losses
            .iter()
            .flat_map(|loss| &loss.weight)
            .flat_map(|weight| weight.changes())
            .chain([1])
            .map(|epoch| epoch.max(1))
    }

    /// Whether each term has a weight in any epoch.
    pub(crate) fn is_weighted(&self) -> Vec<bool> {
        let all: Vec<_> = self.changes().map(|epoch| self.weights(epoch)).collect();
        (0..self.losses.len()).map(|term| all.iter().any(|weights| weights[term] > 0.0)).collect()
    }

    /// How many errors each term's mean is over.
    pub fn counts<'a>(&self, samples: impl IntoIterator<Item = &'a Sample>) -> Vec<f64> {
        let mut counts = vec![0.0; self.losses.len()];
        for sample in samples {
            let own = [
                usize::from(sample.energy.is_some()),
                sample.forces.as_ref().map_or(0, |all| 3 * all.len()),
                sample.stress.map_or(0, |_| 9),
            ];
            let properties =
                self.properties.iter().map(|property| usize::from(sample.properties.contains_key(&property.name)));
            counts.iter_mut().zip(own.into_iter().chain(properties)).for_each(|(count, more)| *count += more as f64);
        }
        counts
    }

    /// Each term's sum of a sample's costs, and the derivatives of those sums times `factors`.
    pub fn measure(&self, sample: &Sample, prediction: &Prediction, factors: &[f64]) -> (Vec<f64>, Pull) {
        let (mut sums, atoms) = (vec![0.0; self.losses.len()], sample.structure.atoms());
        let mut pull = |term: usize, difference: Option<f64>, unit: f64, repeats: f64| {
            let Some((cost, slope)) = difference.map(|difference| self.losses[term].cost(difference / unit)) else {
                return 0.0;
            };
            sums[term] += repeats * cost;
            factors[term] * repeats * slope / unit
        };
        let energy = pull(0, sample.energy.map(|label| prediction.energy - label), atoms as f64, 1.0);
        let force = |atom: usize, axis: usize| {
            sample.forces.as_ref().map(|labels| prediction.forces[atom][axis] - labels[atom][axis])
        };
        let forces = (0..atoms).map(|atom| [0, 1, 2].map(|axis| pull(1, force(atom, axis), 1.0, 1.0))).collect();
        let stresses = prediction.stress.zip(sample.stress);
        let stress =
            std::array::from_fn(|k| pull(2, stresses.map(|(found, labels)| found[k] - labels[k]), 1.0, REPEATS[k]));
        let properties = self.properties.iter().enumerate().map(|(index, Property { name, normalisers, .. })| {
            let difference =
                sample.properties.get(name).map(|label| prediction.arrays[&Output::Properties].values[index] - label);
            pull(3 + index, difference, Normaliser::inverse(normalisers, sample.structure.numbers()).factor, 1.0)
        });
        let properties = properties.collect();
        (sums, Pull { energy, forces, stress, properties })
    }
}

/// Each of some numbers over its count, or 0 where there is none.
pub(crate) fn per(numbers: &[f64], counts: &[f64]) -> Vec<f64> {
    numbers.iter().zip(counts).map(|(number, count)| number / count.max(1.0)).collect()
}

pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
