//! From settings, data and perhaps a model to the model that training starts from.

mod energies;
mod properties;

use std::sync::Arc;

use mlipd_atoms::{Condition, Precision, element};
use mlipd_models::fresh::{self, Family, Shape};
use mlipd_models::program::Values;
use mlipd_models::source::Source;
use mlipd_models::{Definition, Model, Program};

use crate::data::{self, Sets, doubts};
use crate::references::Table;
use crate::settings::{Architecture, Settings};
use crate::{Console, Error, Objective, Processor, Result, Stream, batches};

/// All that a run is made from.
pub struct Setup {
    /// They have been checked.
    pub settings: Settings,
    /// The samples.
    pub sets: Sets,
    /// The one to tune, unless the settings have an architecture.
    pub model: Option<Model>,
    /// From the file that the settings name, if any.
    pub references: Table,
    /// For everything but the gradients.
    pub processor: Processor,
}

impl Setup {
    /// That of the model to tune, without what may be secret in a URL.
    pub fn model_name(&self) -> Option<String> {
        self.settings.model.as_deref().map(|text| Source::new(text).to_string())
    }

    /// The first weights, and the edges of each sample to train on.
    pub(crate) fn prepare(&self, console: &mut dyn Console) -> Result<(Program, Vec<usize>)> {
        let Self { settings, sets, .. } = self;
        let mut normals = Stream::Weights.random(settings.seed, 0);
        let mut normals = normals.normals();
        let mut normal = || normals.next().expect("they never end");
        let tuned = self.model.as_ref().map(|model| self.bound(model, console)).transpose()?;
        let architecture = settings.architecture.clone().unwrap_or_default();
        let cutoff = tuned.as_ref().map_or(architecture.cutoff, |program| program.cutoff);
        let edges = batches::edges(&sets.train, cutoff)?;
        batches::edges(&sets.validation, cutoff).and(batches::edges(&sets.test, cutoff))?;

        let trained = data::elements(&sets.train);
        let unmet = sets
            .evaluated()
            .find_map(|each| Some((each, *each.structure.numbers().iter().find(|z| !trained.contains(z))?)));
        match unmet
            .map(|(sample, number)| format!("{sample} has {}, which is in no frame to train on", element::name(number)))
        {
            Some(problem) if tuned.is_none() => return Err(Error::Data(problem)),
            problem => problem.into_iter().for_each(|problem| console.warn(&problem)),
        }
        let mut program = match tuned {
            Some(program) => self.compared(program, console)?,
            None => self.fresh(&architecture, &edges, &mut normal)?,
        };
        self.set_energies(&mut program, console)?;
        self.add_properties(&mut program, &mut normal, console)?;
        if self.processor.precision == Precision::Float64 {
            program
                .graph
                .parameters
                .iter_mut()
                .for_each(|each| each.values = Values::Float64(each.values.iter().collect()));
        }
        self.check_labels(&program, console)?;
        Ok((program.checked().map_err(|error| Error::Settings(format!("the model cannot be made: {error}")))?, edges))
    }

    /// The model's program with one head, if it covers the data.
    fn bound(&self, model: &Model, console: &mut dyn Console) -> Result<Program> {
        let Definition::Program(program) = &model.definition else {
            return Err(Error::Settings("only MACE and SevenNet can be trained, and the model is ANI".to_owned()));
        };
        let card = model.card(&self.model_name().unwrap_or_default(), self.processor.precision);
        let head = card
            .head(self.settings.head.as_deref())
            .map_err(|error| Error::Settings(format!("{error} with --head")))?;
        for sample in self.sets.evaluated() {
            let covered = card.check_elements(&sample.structure).and(card.check_conditions(&sample.structure));
            covered.map_err(|error| Error::Data(format!("{sample}: {error}")))?;
        }
        let mut program = Program::clone(program);
        if program.heads.len() > 1 {
            console.say(&format!(
                "the tuned model has the head {:?} alone, since the others share its weights",
                program.heads[head]
            ));
        }
        program.bind_head(head);
        for name in card.properties.iter().filter(|name| !self.settings.properties.contains_key(*name)) {
            console.warn(&format!("the property {name} is left out, since the settings do not name it"));
            program.remove_property(name);
        }
        Ok(program)
    }

    /// The program, unless its predictions show the labels to be in other units.
    fn compared(&self, program: Program, console: &mut dyn Console) -> Result<Program> {
        let program = Arc::new(program);
        for samples in doubts::some(self.sets.evaluated(), |sample| sample) {
            let mut found = Vec::new();
            self.processor.predict(&program, samples.iter().copied(), |_, prediction| found.push(prediction))?;
            doubts::of_predictions(&Vec::from_iter(samples.into_iter().zip(&found)), console)?;
        }
        Ok(Arc::unwrap_or_clone(program))
    }

    fn fresh(&self, architecture: &Architecture, edges: &[usize], normal: &mut dyn FnMut() -> f64) -> Result<Program> {
        let (train, &Architecture { kind, cutoff, channels, radial_functions, .. }) = (&self.sets.train, architecture);
        if let Some(sample) =
            train.iter().find(|each| each.structure.numbers().iter().any(|&z| element::symbol(z).is_none()))
        {
            return Err(Error::Data(format!("{sample}: an atom is of no element")));
        }
        let neighbours =
            edges.iter().sum::<usize>() as f64 / train.iter().map(|each| each.structure.atoms()).sum::<usize>() as f64;
        if neighbours == 0.0 {
            return Err(Error::Data(format!("no two atoms to train on are within the cutoff of {cutoff} Å")));
        }
        let [layers, degree, harmonics, correlation] = architecture.sizes();
        let usual = &[64; 3][usize::from(kind == Family::SevenNet)..];
        let (elements, radial_hidden) =
            (&data::elements(train), architecture.radial_hidden.as_deref().unwrap_or(usual));
        let shape = Shape {
            family: kind,
            elements,
            cutoff,
            channels,
            layers,
            degree,
            harmonics,
            correlation,
            radial_functions,
            radial_hidden,
            neighbours,
        };
        fresh::program(&shape, normal)
            .map_err(|error| Error::Settings(format!("the architecture cannot be made: {error}")))
    }

    /// Weights and labels should meet, in training and in validation.
    fn check_labels(&self, program: &Program, console: &mut dyn Console) -> Result<()> {
        for condition in
            Condition::ALL.into_iter().filter(|&own| program.conditions().iter().all(|(read, _)| *read != own))
        {
            let mut values = self.sets.evaluated().map(|sample| sample.structure.condition(condition));
            if values.next().is_some_and(|first| values.any(|other| other != first)) {
                console.warn(&format!("the frames differ in their {condition}, which the model does not read"));
            }
        }
        let objective = Objective::new(&self.settings, program);
        let (weighted, counts) = (objective.is_weighted(), objective.counts(&self.sets.train));
        for ((name, is_weighted), count) in objective.names().zip(&weighted).zip(&counts) {
            match (is_weighted, *count > 0.0) {
                (true, false) => console
                    .warn(&format!("the loss has a weight for the {name}, but no frame to train on has that label")),
                (false, true) => {
                    console.say(&format!("the weight of the {name} is 0, so that label is measured and not learnt"))
                }
                _ => {}
            }
        }
        for (counts, set) in [(counts, "train"), (objective.counts(self.sets.validating()), "validate")] {
            if !weighted.iter().zip(counts).any(|(&is_weighted, count)| is_weighted && count > 0.0) {
                return Err(Error::Data(format!("no frame to {set} on has a label with a weight in the loss")));
            }
        }
        Ok(())
    }
}

/// The mean of some numbers, and their deviation from it.
fn spread(values: &[f64]) -> (f64, f64) {
    let mean = values.iter().sum::<f64>() / values.len().max(1) as f64;
    (mean, root_mean_square(values.iter().map(|value| value - mean)))
}

/// It is for dividing by, so it is 1 where it would be nothing.
fn root_mean_square(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value * value, count + 1.0));
    Some(f64::sqrt(sum / count)).filter(|&size| size > 1e-9).unwrap_or(1.0)
}
