//! Predictions beside their labels, and the errors between them.

use std::collections::BTreeMap;

use mlipd_atoms::Prediction;

use crate::data::Sample;

/// By name, in eV and Å.
pub type Metrics = BTreeMap<String, f64>;

/// Labels, each with its prediction.
pub(crate) type Pairs = Vec<(f64, f64)>;

/// Those of one set of frames.
#[derive(Debug, Default)]
pub struct Comparison {
    /// How many there are.
    pub frames: usize,
    energies: Pairs,
    pub(crate) energies_per_atom: Pairs,
    pub(crate) forces: Pairs,
    pub(crate) stress: Pairs,
    pub(crate) properties: BTreeMap<String, Pairs>,
}

impl Comparison {
    /// Adds whatever both have.
    pub fn add<'a>(
        &mut self,
        sample: &Sample,
        prediction: &Prediction,
        properties: impl IntoIterator<Item = (&'a String, &'a f64)>,
    ) {
        let atoms = sample.structure.atoms() as f64;
        self.frames += 1;
        self.energies.extend(sample.energy.map(|label| (label, prediction.energy)));
        self.energies_per_atom.extend(sample.energy.map(|label| (label / atoms, prediction.energy / atoms)));
        self.forces.extend(sample.forces.iter().flatten().flatten().copied().zip(prediction.forces.concat()));
        self.stress.extend(sample.stress.into_iter().flatten().zip(prediction.stress.into_iter().flatten()));
        for (name, &value) in properties {
            if let Some(&label) = sample.properties.get(name) {
                self.properties.entry(name.clone()).or_default().push((label, value));
            }
        }
    }

    /// The mean absolute and the root mean square error of each quantity that has a label. Forces and stress count by
    /// component.
    pub fn metrics(&self) -> Metrics {
        let own = [
            ("energy", "", &self.energies),
            ("energy", "_per_atom", &self.energies_per_atom),
            ("forces", "", &self.forces),
            ("stress", "", &self.stress),
        ];
        let all = own.into_iter().chain(self.properties.iter().map(|(name, pairs)| (&**name, "", pairs)));
        let mut metrics = Metrics::new();
        for (name, ending, pairs) in all.filter(|(.., pairs)| !pairs.is_empty()) {
            let mean = |power: i32| {
                pairs.iter().map(|(label, found)| (found - label).abs().powi(power)).sum::<f64>() / pairs.len() as f64
            };
            metrics
                .extend([(format!("{name}_mae{ending}"), mean(1)), (format!("{name}_rmse{ending}"), mean(2).sqrt())]);
        }
        metrics
    }
}
