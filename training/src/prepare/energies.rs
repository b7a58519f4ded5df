//! The zero and the unit of a model's energies: references, shift and scale.

use std::sync::Arc;

use mlipd_atoms::{Cell, Structure, element};
use mlipd_models::Program;
use mlipd_models::program::{Kind, Rescaling};

use super::{Setup, root_mean_square, spread};
use crate::data::{self, Sample};
use crate::references::{self, Table};
use crate::settings::{ReferenceSource, Scaling};
use crate::{Console, Error, Result};

/// A frame is reported if its energy per atom is this many median deviations, and so many eV, from the others'.
const OUTLIER: (f64, f64) = (50.0, 2.0);

/// In eV an atom. Nothing is bound half so strongly.
const BINDING: f64 = 20.0;

fn constants(program: &Program, part: fn(Rescaling) -> f64) -> Vec<f64> {
    (0..program.elements.len()).map(|element| part(program.rescaling(Kind { head: 0, element }))).collect()
}

impl Setup {
    pub(super) fn set_energies(&self, program: &mut Program, console: &mut dyn Console) -> Result<()> {
        let (settings, elements) = (&self.settings.references, data::elements(&self.sets.train));
        let old: Table = program.elements.iter().copied().zip(constants(program, |all| all.reference)).collect();
        let mut residuals = self.residuals(program)?;
        let trained = self.sets.train.iter().filter(|sample| sample.energy.is_some()).count();
        let given = self.given(&elements, console)?;
        let changes: Table = match &given {
            Some(given) => {
                given.iter().filter_map(|(number, value)| Some((*number, value - old.get(number)?))).collect()
            }
            None if settings.source == ReferenceSource::Keep || trained == 0 => Table::new(),
            None => {
                let rows: Vec<_> =
                    residuals[..trained].iter().map(|(sample, left)| (sample.structure.numbers(), *left)).collect();
                references::fit(&rows, settings.ridge).told(console)
            }
        };
        let change = |number: &u32| changes.get(number).copied().unwrap_or(0.0);
        program.set_references(program.elements.iter().map(|number| old[number] + change(number)).collect());
        for (Sample { structure, .. }, left) in &mut residuals {
            *left = (*left - structure.numbers().iter().map(change).sum::<f64>()) / structure.atoms() as f64;
        }
        warn_of_outliers(&residuals, console);

        let (mean, deviation) = spread(&Vec::from_iter(residuals[..trained].iter().map(|(_, left)| *left)));
        if mean.abs() > BINDING {
            console.warn(&format!("the reference energies leave {mean:.0} eV an atom, so they are of another level of theory or in another unit"));
        }
        let scaling = self.settings.architecture.as_ref().map(|architecture| architecture.normaliser);
        // A model that gives a lone atom exactly its reference energy should go on doing so.
        let is_needed = scaling == Some(Scaling::MeanStd) || (given.is_some() && self.moves_lone_atoms(program)?);
        if settings.shift.unwrap_or(is_needed) {
            console.say(&format!("shift: {mean:.4} eV an atom"));
            let shifts = program.elements.iter().zip(constants(program, |all| all.shift));
            program.set_shifts(
                shifts.map(|(number, shift)| shift + if elements.contains(number) { mean } else { 0.0 }).collect(),
            );
        }
        let forces = self.sets.train.iter().flat_map(|sample| sample.forces.iter().flatten().flatten().copied());
        let scale = match scaling {
            Some(Scaling::Rms) => root_mean_square(forces),
            Some(Scaling::MeanStd) => deviation,
            Some(Scaling::None) | None => return Ok(()),
        };
        console.say(&format!("scale: {scale:.4} eV"));
        program.set_scales(vec![scale; program.elements.len()]);
        Ok(())
    }

    /// What each labelled energy has over the model's, the training set's first. A new model counts as giving nothing.
    fn residuals(&self, program: &Program) -> Result<Vec<(&Sample, f64)>> {
        let mut all: Vec<_> = self.sets.evaluated().filter_map(|sample| Some((sample, sample.energy?))).collect();
        if self.model.is_some() {
            let mut found = Vec::new();
            let samples = all.iter().map(|(sample, _)| *sample);
            self.processor
                .predict(&Arc::new(program.clone()), samples, |_, prediction| found.push(prediction.energy))?;
            all.iter_mut().zip(found).for_each(|((_, left), energy)| *left -= energy);
        }
        match all.iter().find(|(_, left)| !left.is_finite()) {
            Some((sample, _)) => Err(Error::Data(format!("{sample}: the model's energy is not finite"))),
            None => Ok(all),
        }
    }

    /// Those of a file or of isolated atoms, if they are to be used.
    fn given(&self, elements: &[u32], console: &mut dyn Console) -> Result<Option<Table>> {
        let source = &self.settings.references.source;
        let (table, name) = match source {
            ReferenceSource::Keep | ReferenceSource::Fit => return Ok(None),
            ReferenceSource::Auto if self.settings.references.ridge > 0.0 => return Ok(None),
            ReferenceSource::File(path) => (self.references.clone(), path.display().to_string()),
            ReferenceSource::Auto | ReferenceSource::Isolated => {
                (references::isolated(&self.sets.isolated)?, "the isolated atoms".to_owned())
            }
        };
        let lacking: Vec<u32> = elements.iter().copied().filter(|number| !table.contains_key(number)).collect();
        let problem = format!("there is no reference energy for {} in {name}", element::list(&lacking));
        match source {
            _ if lacking.is_empty() => console.say(&format!("reference energies: from {name}")),
            ReferenceSource::Auto if table.is_empty() => {}
            ReferenceSource::Auto => console.warn(&format!("{problem}, so all are fitted")),
            _ => return Err(Error::Data(problem)),
        }
        Ok(lacking.is_empty().then_some(table))
    }

    /// Whether it gives a lone atom another energy than its reference.
    fn moves_lone_atoms(&self, program: &Program) -> Result<bool> {
        let first = &self.sets.train[0];
        let number = first.structure.numbers()[0];
        let structure = Structure::new(vec![number], vec![[0.0; 3]], Cell::default()).expect("it is one atom");
        let (lone, mut energy) = (Sample { structure, ..first.clone() }, 0.0);
        self.processor.predict(&Arc::new(program.clone()), [&lone], |_, prediction| energy = prediction.energy)?;
        let references = program.elements.iter().zip(constants(program, |all| all.reference));
        Ok(references.filter(|(known, _)| **known == number).any(|(_, reference)| (energy - reference).abs() > 1e-6))
    }
}

fn warn_of_outliers(residuals: &[(&Sample, f64)], console: &mut dyn Console) {
    let Some(centre) = data::median(residuals.iter().map(|(_, left)| *left).collect()) else { return };
    let distances: Vec<f64> = residuals.iter().map(|(_, left)| (left - centre).abs()).collect();
    let bound = data::median(distances.clone()).map_or(0.0, |usual| (OUTLIER.0 * usual).max(OUTLIER.1));
    let far = residuals.iter().zip(distances).filter(|(_, distance)| *distance > bound);
    if let Some(((sample, _), distance)) = far.clone().max_by(|a, b| a.1.total_cmp(&b.1)) {
        console.warn(&format!(
            "{sample}: its energy is {distance:.1} eV an atom from the others' (frames so far off: {})",
            far.count()
        ));
    }
}
