//! Weighing a request's terms, and adding them to its model's prediction in the same batch.

use mlipd_atoms::{Output, Outputs, Prediction, Structure, System};
use mlipd_physics::terms::{Means, Part, Prepared, TermError};

use super::job::Runner;
use super::{Limits, Size, work};
use crate::{Addition, NO_MODEL};

/// A model takes about this long over an edge, on one core.
const EDGE_NANOSECONDS: f64 = 1000.0;

/// Terms stay with the size that their estimate gave them unless they prove so many times too much for it.
const LEEWAY: usize = 4;

impl Addition {
    /// For a structure of some size. In all, terms may take as long as the most edges would.
    fn means(&self, limits: &Limits, size: Size, threads: usize, bytes: usize) -> Means {
        let cpu = Limits::new(limits.threads);
        let edges = size.most(work(cpu.batch_atoms, cpu.batch_edges)).saturating_mul(LEEWAY).min(limits.edges);
        Means { isa: self.isa, threads, nanoseconds: edges as f64 * EDGE_NANOSECONDS, bytes: bytes as f64 }
    }

    /// About their work in edges, and their bytes, of which they may take so many.
    pub(super) fn weigh(
        &self,
        (structure, outputs): (&Structure, Outputs),
        limits: &Limits,
        bytes: usize,
    ) -> Result<(usize, usize), TermError> {
        let needs = self.terms.needs(structure, outputs, self.means(limits, Size::Large, limits.threads, bytes))?;
        Ok(((needs.nanoseconds / EDGE_NANOSECONDS) as usize, needs.bytes as usize))
    }
}

impl Runner {
    /// They have the memory that the model leaves.
    fn means(&self, addition: &Addition, system: &System, size: Size, threads: usize) -> Means {
        let bytes = self.room.left(system.structure.atoms(), system.neighbours.edges());
        addition.means(&self.limits, size, threads, bytes)
    }

    /// Searches, and refuses terms that are too much for this worker.
    ///
    /// A worker for every size has no threads of its own. It gets None for terms that would hold up the common ones.
    pub(super) fn prepare_terms(
        &self,
        addition: &Addition,
        system: &System,
        threads: usize,
    ) -> Result<Option<Prepared>, TermError> {
        let means = self.means(addition, system, *self.sizes.start(), threads);
        match addition.terms.prepare(&system.structure, system.outputs, means) {
            Err(TermError::TooLarge(_)) if self.sizes == Size::ANY => Ok(None),
            prepared => prepared.map(Some),
        }
    }

    /// Makes the model's prediction the total, and returns its parts.
    pub(super) fn add_terms_to(
        &self,
        total: &mut Prediction,
        (addition, prepared): (&Addition, Option<&Prepared>),
        system: &System,
        threads: usize,
    ) -> Result<Vec<Part>, TermError> {
        // The model has been asked for these only if they are EMLE's descriptors.
        let descriptors = total.arrays.remove(&Output::Embeddings).map(|array| array.values);
        let means = self.means(addition, system, Size::Large, threads);
        let evaluate = |prepared: &Prepared| {
            addition.terms.evaluate(prepared, (system, self.card.reach()), descriptors.as_deref(), means)
        };
        let parts = match prepared {
            Some(prepared) => evaluate(prepared),
            None => {
                addition.lane.run(|| evaluate(&addition.terms.prepare(&system.structure, system.outputs, means)?))
            }
        }?;
        let Prediction { energy, stress, .. } = *total;
        let own = (self.card.architecture != NO_MODEL).then(|| Part {
            name: "model",
            prediction: Prediction { energy, forces: total.forces.clone(), stress, ..Prediction::default() },
        });
        parts.iter().for_each(|part| part.add_to(total));
        Ok(own.into_iter().chain(parts).collect())
    }
}
