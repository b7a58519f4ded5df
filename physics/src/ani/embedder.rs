//! The descriptors alone, as embeddings.

use std::marker::PhantomData;

use mlipd_atoms::{DeviceError, Embedding, Potential, Prediction, System};
use mlipd_fused::cpu::descriptor::{Environment, Layout};
use mlipd_fused::cpu::{InstructionSet, Real, return_free_memory};
use mlipd_models::ani::Ani;

use super::plan::Describer;
use crate::share::share;

/// The atoms that a thread takes at a time, which are worth waking it for.
const ATOMS_A_TASK: usize = 32;

pub(super) struct Embedder<T> {
    describer: Describer,
    layout: Layout,
    embedding: Embedding,
    precision: PhantomData<T>,
}

impl<T: Real> Embedder<T> {
    pub fn new(ani: &Ani, isa: InstructionSet) -> Self {
        let describer = Describer::new(ani, isa);
        let layout = describer.descriptor.whole_layout();
        Self { describer, layout, embedding: ani.embedding(), precision: PhantomData }
    }

    fn predict(&self, system: &System, threads: usize) -> Prediction {
        let (atoms, size, describer) = (system.structure.atoms(), self.embedding.size(), &self.describer);
        let threads = threads.min(atoms / ATOMS_A_TASK).max(1);
        let mut workers: Vec<_> = (0..threads).map(|_| (Environment::default(), vec![T::zero(); size])).collect();
        let mut values = vec![0.0; atoms * size];
        share(&mut workers, values.chunks_mut(ATOMS_A_TASK * size).enumerate(), |(environment, row), (task, rows)| {
            for (atom, values) in (task * ATOMS_A_TASK..).zip(rows.chunks_mut(size)) {
                describer.arrange(system, atom, environment);
                describer.descriptor.forward(describer.isa, environment, &self.layout, row);
                values.iter_mut().zip(&*row).for_each(|(value, found)| *value = found.as_f64());
            }
        });
        Prediction { arrays: self.embedding.outputs(values, system.outputs), ..Prediction::default() }
    }
}

impl<T: Real> Potential for Embedder<T> {
    fn evaluate(&self, batch: &[System], threads: usize) -> Result<Vec<Prediction>, DeviceError> {
        self.describer.check_density(batch)?;
        Ok(batch.iter().map(|system| self.predict(system, threads)).collect())
    }

    fn release(&self) {
        return_free_memory();
    }
}
