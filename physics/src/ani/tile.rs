//! A few atoms of one element, from their neighbours to the gradients by their edges.

use mlipd_atoms::System;
use mlipd_atoms::vector::Vector;
use mlipd_fused::cpu::Real;
use mlipd_fused::cpu::descriptor::{Environment, Layout};
use mlipd_fused::cpu::ensemble::{Inputs, Outputs, Scratch};

use super::plan::Plan;

/// An atom of a batch.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Row {
    pub system: usize,
    pub atom: usize,
    pub edges: usize,
}

/// A tile's atoms, and where their results go. These are sums over the members, in hartree.
pub(super) struct Task<'a> {
    pub species: usize,
    pub rows: &'a [Row],
    pub energies: &'a mut [f64],
    /// By each edge of each row in turn.
    pub gradients: &'a mut [Vector],
    /// Zeros for each row's whole descriptor, if that is wanted. Empty if none of the batch is.
    pub descriptors: &'a mut [Option<&'a mut [f64]>],
}

/// What a task keeps between its steps.
#[derive(Default)]
pub(super) struct Tile<T> {
    environments: Vec<Environment>,
    layout: Layout,
    inputs: Inputs<T>,
    /// Each member has its own, so that their sum has one order whichever threads run them.
    outputs: Vec<Outputs<T>>,
}

/// One member's work on a tile.
pub(super) struct Part<'a, T> {
    species: usize,
    member: usize,
    inputs: &'a Inputs<T>,
    outputs: &'a mut Outputs<T>,
}

impl<T: Real> Part<'_, T> {
    pub fn run(self, plan: &Plan<T>, scratch: &mut Scratch<T>) {
        plan.ensembles[self.species].run(plan.describer.isa, self.member, self.inputs, self.outputs, scratch);
    }
}

impl<T: Real> Tile<T> {
    /// The first step: the descriptors, without the blocks that are zero in all rows.
    pub fn describe(&mut self, plan: &Plan<T>, batch: &[System], task: &mut Task) {
        let (describer, rows) = (&plan.describer, task.rows.len());
        self.environments.resize_with(rows.max(self.environments.len()), Environment::default);
        let environments = &mut self.environments[..rows];
        for (row, environment) in task.rows.iter().zip(&mut *environments) {
            describer.arrange(&batch[row.system], row.atom, environment);
        }
        self.layout = describer.descriptor.layout(environments);
        self.inputs.reset(rows, self.layout.components());
        for (row, environment) in environments.iter().enumerate() {
            describer.descriptor.forward(describer.isa, environment, &self.layout, self.inputs.row(row));
            if let Some(Some(whole)) = task.descriptors.get_mut(row) {
                for (&component, value) in self.layout.components().iter().zip(self.inputs.row(row)) {
                    whole[component as usize] = value.as_f64();
                }
            }
        }
        self.outputs.resize_with(plan.members, Outputs::default);
    }

    /// The second step is to run each of these.
    pub fn parts(&mut self, species: usize) -> impl Iterator<Item = Part<'_, T>> {
        let inputs = &self.inputs;
        self.outputs.iter_mut().enumerate().map(move |(member, outputs)| Part { species, member, inputs, outputs })
    }

    /// The last step: the sum over the members, and back through the descriptors.
    pub fn finish(&mut self, plan: &Plan<T>, task: Task) {
        let (describer, mut rest) = (&plan.describer, task.gradients);
        self.inputs.replace_with_sum(describer.isa, &self.outputs);
        for (index, (row, environment)) in task.rows.iter().zip(&self.environments).enumerate() {
            task.energies[index] = self.outputs.iter().map(|outputs| outputs.values()[index]).sum();
            let gradients = rest.split_off_mut(..row.edges).expect("a task has a gradient for each edge");
            describer.descriptor.backward(describer.isa, environment, &self.layout, self.inputs.row(index), gradients);
        }
    }
}
