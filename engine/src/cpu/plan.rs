//! Turning a program into phases of steps, forward and then backward.
//!
//! Each [stage](Folded::stage) is a forward phase. The last goes straight on with its own backward steps, and each
//! later phase takes one stage's convolutions backward and then the rest of the stage before.

use std::sync::Arc;

use mlipd_fused::cpu::{Harmonics, InstructionSet, Pass, Real};
use mlipd_models::Program;

use super::builder::Builder;
use super::convolutions::Convolutions;
use super::slots::Slots;
use super::step::Step;
use crate::fold::{Folded, Goal};
use crate::radial::{Domain, Functions, Table};
use crate::rows::tiles;

pub(super) struct Plan<T> {
    pub program: Arc<Program>,
    pub isa: InstructionSet,
    pub goal: Goal,
    /// The numbers that an atom gives.
    pub columns: usize,
    /// The work of a full tile.
    pub tile: usize,
    pub domain: Arc<Domain>,
    /// For each stage after the first.
    pub layers: Vec<Layer<T>>,
    pub phases: Vec<Phase<T>>,
    pub slots: Slots,
}

/// What the convolutions of one stage share.
pub(super) struct Layer<T> {
    pub table: Table<T>,
    pub harmonics: Harmonics<T>,
}

pub(super) struct Phase<T> {
    /// The layer that its convolutions belong to.
    pub layer: Option<(usize, Pass)>,
    pub steps: Vec<Step<T>>,
}

impl<T: Real> Plan<T> {
    pub fn new(program: Arc<Program>, isa: InstructionSet, goal: Goal) -> Self {
        let tolerance = Table::<T>::TOLERANCE;
        let (folded, mut convolutions) = (Folded::new(&program, goal), Convolutions::default());
        let (last, tile) = (folded.last_stage(), tiles::full(folded.weights() * size_of::<T>()));
        let rows: Vec<_> = (1..=last).map(|stage| convolutions.add_stage(&folded, stage)).collect();
        let pairs = Table::<T>::most_pairs(rows.iter().map(|row| row.width).sum());
        let (domain, mut layers) = (Arc::new(Domain::new(&program, tolerance / 4.0).within(pairs)), Vec::new());
        for row in rows {
            let functions = Functions::new(&program, isa, row.columns, row.width);
            let table = Table::new(functions, domain.clone(), tolerance, isa.lanes::<T>());
            layers.push(Layer { table, harmonics: Harmonics::new(row.degree) });
        }
        let mut builder = Builder::new(&folded, &convolutions);
        let mut phases = Vec::new();
        let mut finish =
            |builder: &mut Builder<T>, layer| phases.push(Phase { layer, steps: std::mem::take(&mut builder.steps) });
        for stage in 0..=last {
            builder.forward_stage(stage);
            if stage == last && goal == Goal::Forces {
                builder.backward_stage(stage, false);
            }
            finish(&mut builder, stage.checked_sub(1).map(|layer| (layer, Pass::Forward)));
        }
        for stage in (1..=last).rev().filter(|_| goal == Goal::Forces) {
            builder.backward_stage(stage, true);
            builder.backward_stage(stage - 1, false);
            finish(&mut builder, Some((stage - 1, Pass::Backward)));
        }
        let (slots, columns) = (Slots::assign(&mut phases, &builder.widths), folded.columns);
        Self { program, isa, goal, columns, tile, domain, layers, phases, slots }
    }
}

#[cfg(test)]
mod tests {
    use mlipd_atoms::{Cell, NeighbourList, Structure, System};

    use super::*;
    use crate::cpu::workspace::Workspace;

    #[test]
    fn a_structure_of_too_many_elements_goes_through_the_networks() {
        let program =
            Arc::new(mlipd_models::import(include_bytes!("../../../tests/fixtures/mace/mh-1-like.model")).unwrap());
        let system = |numbers: [u32; 3]| {
            let positions = vec![[0.0; 3], [1.1, 0.2, 0.0], [0.3, 1.4, 0.5]];
            let structure = Structure::new(numbers.into(), positions, Cell::default()).unwrap();
            let neighbours = NeighbourList::new(&structure, program.cutoff, usize::MAX).unwrap();
            System { structure, neighbours, head: 0, outputs: Default::default() }
        };
        let (batch, mut plan) = (
            [[8, 1, 1], [8, 1, 6]].map(system),
            Plan::<f64>::new(program.clone(), InstructionSet::best(), Goal::Forces),
        );
        let tabulated = Workspace::default().run(&plan, &batch, 1);
        plan.domain = Arc::new(Domain::new(&program, 0.0).within(4));
        let found = Workspace::default().run(&plan, &batch, 1);
        assert_eq!(found[0], tabulated[0]);
        let errors =
            found[1].forces.as_flattened().iter().zip(tabulated[1].forces.as_flattened()).map(|(a, b)| (a - b).abs());
        let error = errors.fold(0.0, f64::max);
        assert!(error > 0.0 && error < 1e-7, "{error}");
    }
}
