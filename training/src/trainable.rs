//! The entries of a program's parameters that are trained, as one vector.
//!
//! They are those that the training set's elements reach. The others get no gradient, so not even decay moves them.

use std::ops::Range;

use mlipd_models::Program;
use mlipd_models::program::{Kind, Parameter};
use serde::{Deserialize, Serialize};

use crate::settings::Settings;
use crate::{Error, Result};

/// Runs of entries, each with its parameter. Reference energies come last.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Trainable(Vec<(usize, Range<usize>)>);

impl Trainable {
    pub fn new(program: &Program, elements: &[u32], settings: &Settings) -> Result<Self> {
        let parameters = &program.graph.parameters;
        if let Some(part) =
            settings.freeze.iter().find(|part| !parameters.iter().any(|parameter| parameter.is_in(part)))
        {
            return Err(Error::Settings(format!(
                "freeze has {part:?}, which is no part of the model; use embedding, radial, layer0, layer1 and so on, \
                 readout, all, or a name from `mlipd inspect` with * for any text"
            )));
        }
        let is_free = |parameter: &Parameter| !settings.freeze.iter().any(|part| parameter.is_in(part));
        let kinds = (0..program.elements.len()).filter(|&element| elements.contains(&program.elements[element]));
        let kinds: Vec<_> = kinds.map(|element| Kind { head: 0, element }).collect();
        let mut marks: Vec<_> = parameters
            .iter()
            .map(|each| vec![false; if is_free(each) { each.values.iter().count() } else { 0 }])
            .collect();
        for weights in program.graph.weights() {
            let kinds = if weights.strides.element > 0 { &kinds[..] } else { &kinds[..1] };
            for entry in kinds.iter().flat_map(|&kind| weights.entries(kind)) {
                marks[weights.parameter].get_mut(entry).into_iter().for_each(|mark| *mark = true);
            }
        }
        let mut runs = Vec::new();
        for (parameter, marks) in marks.iter().enumerate() {
            let mut start = 0;
            for run in marks.chunk_by(|a, b| a == b) {
                runs.extend(run[0].then_some((parameter, start..start + run.len())));
                start += run.len();
            }
        }
        let references = program.reference.iter().filter(|_| settings.references.trainable);
        runs.extend(
            references.flat_map(|table| {
                kinds.iter().map(|&kind| (table.parameter, table.start(kind)..table.start(kind) + 1))
            }),
        );
        Some(Self(runs)).filter(|all| all.len() > 0).ok_or(Error::Settings("freeze leaves nothing to train".to_owned()))
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|(_, run)| run.len()).sum()
    }

    /// How many come before the reference energies.
    pub fn weights(&self, program: &Program) -> usize {
        let reference = program.reference.map(|table| table.parameter);
        self.0.iter().filter(|(parameter, _)| Some(*parameter) != reference).map(|(_, run)| run.len()).sum()
    }

    pub fn fits(&self, program: &Program) -> bool {
        let sizes: Vec<_> = program.graph.parameters.iter().map(|each| each.shape.iter().product::<usize>()).collect();
        self.0
            .iter()
            .all(|(parameter, run)| run.start < run.end && sizes.get(*parameter).is_some_and(|&size| run.end <= size))
    }

    /// Zeros in the shape of each parameter that has a trained entry, and nothing for the others.
    pub fn sums(&self, program: &Program) -> Vec<Vec<f64>> {
        let mut sums = vec![Vec::new(); program.graph.parameters.len()];
        for &(parameter, _) in &self.0 {
            sums[parameter].resize(program.graph.parameters[parameter].shape.iter().product(), 0.0);
        }
        sums
    }

    /// Adds the trained entries of such sums to a vector, and leaves zeros there.
    pub fn drain(&self, sums: &mut [Vec<f64>], mut vector: &mut [f64]) {
        for (parameter, run) in &self.0 {
            let part = vector.split_off_mut(..run.len()).expect("it has every entry");
            part.iter_mut()
                .zip(&mut sums[*parameter][run.clone()])
                .for_each(|(total, sum)| *total += std::mem::take(sum));
        }
    }

    pub fn read(&self, program: &Program) -> Vec<f64> {
        self.0
            .iter()
            .flat_map(|(parameter, run)| {
                run.clone().map(|entry| program.graph.parameters[*parameter].values.get(entry))
            })
            .collect()
    }

    pub fn write<T>(&self, mut vector: &[T], value: impl Fn(&T) -> f64, program: &mut Program) {
        for (parameter, run) in &self.0 {
            let part = vector.split_off(..run.len()).expect("it has every entry");
            program.graph.parameters[*parameter].values.set(run.start, part.iter().map(&value));
        }
    }
}
