//! Weighing a request's terms, and adding them to its model's prediction in the same batch.

use mlipd_atoms::{Card, Output, Outputs, Prediction, Structure, System};
use mlipd_physics::terms::{Means, Part, TermError};

use super::Limits;
use crate::{Addition, NO_MODEL};

/// A model takes about this long over an edge, on one core.
const EDGE_NANOSECONDS: f64 = 1000.0;

const DESCRIPTORS: Outputs = Outputs::of(&[Output::Embeddings]);

impl Addition {
    /// Terms may take as long as the most edges would.
    fn means(&self, limits: &Limits, threads: usize, bytes: usize) -> Means {
        Means { isa: self.isa, threads, nanoseconds: limits.edges as f64 * EDGE_NANOSECONDS, bytes: bytes as f64 }
    }

    /// About their work in edges, and their bytes, of which they may take so many.
    pub(super) fn weigh(
        &self,
        (structure, outputs): (&Structure, Outputs),
        limits: &Limits,
        bytes: usize,
    ) -> Result<(usize, usize), TermError> {
        let needs = self.terms.needs(structure, outputs, self.means(limits, limits.threads, bytes))?;
        Ok(((needs.nanoseconds / EDGE_NANOSECONDS) as usize, needs.bytes as usize))
    }

    /// What the model is to be asked for, when the caller wants some outputs.
    pub(super) fn of_model(&self, outputs: Outputs) -> Outputs {
        if self.shares_descriptors { outputs.union(DESCRIPTORS) } else { outputs }
    }

    /// Makes the model's prediction the total, and returns its parts. `wanted` are the caller's outputs.
    pub(super) fn add_to(
        &self,
        total: &mut Prediction,
        (system, card, wanted): (&System, &Card, Outputs),
        (limits, threads, bytes): (&Limits, usize, usize),
    ) -> Result<Vec<Part>, TermError> {
        let descriptors = total.arrays.get(&Output::Embeddings).filter(|_| self.shares_descriptors);
        let (descriptors, means) = (descriptors.map(|array| &array.values[..]), self.means(limits, threads, bytes));
        let parts = self.terms.evaluate((system, card.reach()), descriptors, means)?;
        total.arrays.retain(|&output, _| output != Output::Embeddings || wanted.has(output));
        let Prediction { energy, stress, .. } = *total;
        let own = (card.architecture != NO_MODEL).then(|| Part {
            name: "model",
            prediction: Prediction { energy, forces: total.forces.clone(), stress, ..Prediction::default() },
        });
        parts.iter().for_each(|part| part.add_to(total));
        Ok(own.into_iter().chain(parts).collect())
    }
}
