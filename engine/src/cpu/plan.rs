//! Turning a program into phases of steps, forward and then backward.
//!
//! Each [stage](Folded::stage) is a forward phase. The last goes straight on with its own backward steps, and each
//! later phase takes one stage's convolutions backward and then the rest of the stage before.
//!
//! Such a phase reads one layer's gradients of messages, the widest arrays there are, while it writes the next layer's.
//! For a large structure it is cut in two, so that both take the same memory.

use std::sync::Arc;

use mlipd_fused::cpu::{Harmonics, InstructionSet, Pass, Real};
use mlipd_models::Program;

use super::builder::Builder;
use super::convolutions::Convolutions;
use super::schedule::{Phase, Schedule};
use super::step::Step;
use crate::fold::{Folded, Goal};
use crate::radial::{Domain, Functions, Table};
use crate::rows::tiles;

/// With so many atoms for each thread, their memory costs more than further meetings do.
const LEAN_ATOMS: usize = 1024;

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
    pub steps: Vec<Step<T>>,
    /// With the fewest phases.
    quick: Schedule,
    /// With the least memory.
    lean: Schedule,
}

/// What the convolutions of one stage share.
pub(super) struct Layer<T> {
    pub table: Table<T>,
    pub harmonics: Harmonics<T>,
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
        let mut stretches: Vec<Phase> = Vec::new();
        let mut finish = |builder: &Builder<T>, layer| {
            let start = stretches.last().map_or(0, |before| before.steps.end);
            stretches.push(Phase { layer, steps: start..builder.steps.len() });
        };
        for stage in 0..=last {
            builder.forward_stage(stage);
            if stage == last && goal == Goal::Forces {
                builder.backward_stage(stage, false);
            }
            finish(&builder, stage.checked_sub(1).map(|layer| (layer, Pass::Forward)));
        }
        for stage in (1..=last).rev().filter(|_| goal == Goal::Forces) {
            builder.backward_stage(stage, true);
            finish(&builder, Some((stage - 1, Pass::Backward)));
            if stage > 1 {
                builder.backward_stage(stage - 1, false);
                finish(&builder, None);
            }
        }
        let (Builder { steps, widths, .. }, columns) = (builder, folded.columns);
        let quick = Schedule::new(&stretches, |_, next| next.layer.is_none(), (&steps, &widths));
        // The first layer's backward pass reads no other atom's gradient, so it needs no meeting.
        let ends = |before: &Phase, next: &Phase| before.layer.is_none() && next.layer == Some((0, Pass::Backward));
        let lean = Schedule::new(&stretches, ends, (&steps, &widths));
        Self { program, isa, goal, columns, tile, domain, layers, steps, quick, lean }
    }

    pub fn schedule(&self, atoms: usize, threads: usize) -> &Schedule {
        let saves = self.lean.slots.wide_width() < self.widest();
        if saves && atoms >= LEAN_ATOMS * threads { &self.lean } else { &self.quick }
    }

    /// The most numbers an atom in batch-wide slots.
    pub fn widest(&self) -> usize {
        self.quick.slots.wide_width()
    }
}

#[cfg(test)]
mod tests {
    use mlipd_atoms::{Cell, NeighbourList, Structure, System};

    use super::*;
    use crate::cpu::workspace::Workspace;

    #[test]
    fn the_lean_schedule_takes_less_memory_and_gives_the_same_bits() {
        let mut random = fastrand::Rng::with_seed(0);
        let site = |n: usize| [n / 36, n / 6 % 6, n % 6].map(|step| 1.7 * step as f64 + 0.5 * random.f64());
        let structure = Structure::new([8, 1, 6].repeat(72), (0..216).map(site).collect(), Cell::default()).unwrap();
        let checkpoints = [
            &include_bytes!("../../../tests/fixtures/mace/mh-1-like.model")[..],
            include_bytes!("../../../tests/fixtures/mace/three-layers.model"),
            include_bytes!("../../../tests/fixtures/sevennet/both-parities.pth"),
            include_bytes!("../../../tests/fixtures/sevennet/modes.pth"),
        ];
        let widths = checkpoints.map(|checkpoint| {
            let program = Arc::new(mlipd_models::import(checkpoint).unwrap());
            let neighbours = NeighbourList::new(&structure, program.cutoff, usize::MAX).unwrap();
            let batch = [System { structure: structure.clone(), neighbours, head: 0, outputs: Default::default() }];
            let mut plan = Plan::<f32>::new(program, InstructionSet::best(), Goal::Forces);
            let widths = [216, 2 * LEAN_ATOMS].map(|atoms| plan.schedule(atoms, 2).slots.wide_width());
            let expected = Workspace::default().run(&plan, &batch, 1);
            std::mem::swap(&mut plan.quick, &mut plan.lean);
            assert_eq!(Workspace::default().run(&plan, &batch, 2), expected);
            widths
        });
        // Layers that are few or unlike have nothing to share.
        assert!(widths.iter().all(|[small, large]| large <= small), "{widths:?}");
        assert!(widths.iter().any(|[small, large]| large < small), "{widths:?}");
    }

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
