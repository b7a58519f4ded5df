//! Weighing a request's terms, and adding them to its model's prediction in the same batch.

use mlipd_atoms::{Card, Output, Outputs, Prediction, Structure, System};
use mlipd_physics::terms::{Means, Part, TermError};

use super::Limits;
use crate::{Addition, NO_MODEL};

/// A model takes about this long over an edge, on one core.
const EDGE_NANOSECONDS: f64 = 1000.0;

impl Addition {
    /// Terms may take as long as the most edges would.
    pub(super) fn means(&self, limits: &Limits, threads: usize, bytes: usize) -> Means {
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

    /// Makes the model's prediction the total, and returns its parts.
    pub(super) fn add_to(
        &self,
        total: &mut Prediction,
        system: &System,
        card: &Card,
        means: Means,
    ) -> Result<Vec<Part>, TermError> {
        // The model has been asked for these only if they are EMLE's descriptors.
        let descriptors = total.arrays.remove(&Output::Embeddings);
        let parts =
            self.terms.evaluate((system, card.reach()), descriptors.as_ref().map(|array| &array.values[..]), means)?;
        let Prediction { energy, stress, .. } = *total;
        let own = (card.architecture != NO_MODEL).then(|| Part {
            name: "model",
            prediction: Prediction { energy, forces: total.forces.clone(), stress, ..Prediction::default() },
        });
        parts.iter().for_each(|part| part.add_to(total));
        Ok(own.into_iter().chain(parts).collect())
    }
}
