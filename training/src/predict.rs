//! Predictions by the executor that serves a model, so that the errors reported are the ones that users will get.

use std::sync::Arc;

use mlipd_atoms::{Precision, Prediction};
use mlipd_engine::cpu::{self, Goal, InstructionSet};
use mlipd_models::Program;

use crate::data::Sample;
use crate::{Result, batches};

/// So many atoms have their neighbour lists at one time.
const ATOMS: usize = 4096;

/// How the CPU computes.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Processor {
    pub precision: Precision,
    pub isa: InstructionSet,
}

impl Processor {
    /// Hands over each sample with its prediction, in order.
    pub(crate) fn predict<'a>(
        self,
        program: &Arc<Program>,
        samples: impl IntoIterator<Item = &'a Sample>,
        mut take: impl FnMut(&'a Sample, Prediction),
    ) -> Result<()> {
        let potential = |goal| cpu::potentials(program.clone(), self.precision, self.isa, goal, 1).0.remove(0);
        let (forces, properties) =
            (potential(Goal::Forces), (!program.properties.is_empty()).then(|| potential(Goal::Embeddings)));
        let (samples, threads) = (Vec::from_iter(samples), rayon::current_num_threads());
        for run in batches::cut(samples.iter().map(|sample| sample.structure.atoms()), ATOMS, usize::MAX) {
            let systems = batches::systems(&samples[run.clone()], program.cutoff)?;
            let mut predictions = forces.evaluate(&systems, threads)?;
            if let Some(properties) = &properties {
                let others = properties.evaluate(&systems, threads)?;
                predictions.iter_mut().zip(others).for_each(|(prediction, other)| prediction.arrays = other.arrays);
            }
            samples[run].iter().zip(predictions).for_each(|(sample, prediction)| take(sample, prediction));
        }
        Ok(())
    }
}
