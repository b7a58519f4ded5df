//! Heads for properties, with normalisers that fit the training set.

use mlipd_models::Program;
use mlipd_models::program::{Affine, Normaliser, Reduction};

use super::{Setup, root_mean_square, spread};
use crate::settings::{self, Normaliser as Wanted};
use crate::{Console, Error, Result, references};

impl Setup {
    /// One that the model has already goes on as it is.
    pub(super) fn add_properties(
        &self,
        program: &mut Program,
        normal: &mut dyn FnMut() -> f64,
        console: &mut dyn Console,
    ) -> Result<()> {
        for (name, settings::Property { key, reduction, normalisers, hidden, .. }) in &self.settings.properties {
            let labels =
                self.sets.train.iter().filter_map(|each| Some((each.structure.numbers(), *each.properties.get(name)?)));
            let labels: Vec<_> = labels.collect();
            if labels.is_empty() {
                return Err(Error::Data(format!(
                    "no frame to train on has the key {:?}, for the property {name}",
                    key.as_ref().unwrap_or(name)
                )));
            }
            if program.properties.iter().any(|property| property.name == *name) {
                console
                    .say(&format!("the property {name} keeps the head, the reduction and the normalisers that it has"));
                continue;
            }
            // A sum grows with the structure, which taking a mean from it would spoil.
            let usual: &[_] =
                if *reduction == Reduction::Sum { &[Wanted::References, Wanted::Rms] } else { &[Wanted::MeanStd] };
            let mut fitted = Vec::new();
            for wanted in normalisers.as_deref().unwrap_or(usual) {
                let normalised = labels.iter().map(|&(numbers, label)| {
                    let Affine { offset, factor } = Normaliser::inverse(&fitted, numbers);
                    (numbers, (label - offset) / factor)
                });
                fitted.push(fit(wanted, &Vec::from_iter(normalised)));
            }
            program.add_property((name, *reduction, fitted), *hidden, normal);
        }
        Ok(())
    }
}

fn fit(wanted: &Wanted, rows: &[(&[u32], f64)]) -> Normaliser {
    let values = rows.iter().map(|(_, value)| *value);
    match wanted {
        Wanted::MeanStd => {
            let (mean, deviation) = spread(&Vec::from_iter(values));
            Normaliser::MeanStd { mean, deviation }
        }
        Wanted::Rms => Normaliser::Rms(root_mean_square(values)),
        Wanted::PerAtom => Normaliser::PerAtom,
        Wanted::References => Normaliser::References(references::fit(rows, 0.0).table),
        Wanted::Given(given) => given.clone(),
    }
}
