//! Turning a program into phases of steps, forward and then backward.
//!
//! Each [stage](Folded::stage) is a forward phase. The last goes straight on with its own backward steps, and each
//! later phase takes one stage's convolutions backward and then the rest of the stage before.

use std::sync::Arc;

use mlipd_kernels::cpu::{Harmonics, InstructionSet, Pass, Real};
use mlipd_models::Program;

use super::builder::Builder;
use super::convolutions::Convolutions;
use super::slots::Slots;
use super::step::Step;
use crate::fold::{Folded, Goal};
use crate::radial::{Domain, Functions, Table};

pub(super) struct Plan<T> {
    pub program: Arc<Program>,
    pub isa: InstructionSet,
    pub goal: Goal,
    /// The numbers that an atom gives.
    pub columns: usize,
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
        let (domain, last) = (Arc::new(Domain::new(&program, tolerance / 4.0)), folded.last_stage());
        let mut layers = Vec::new();
        for stage in 1..=last {
            let row = convolutions.add_stage(&folded, stage);
            let table = Table::new(Functions::new(&program, isa, row.columns, row.width), domain.clone(), tolerance);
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
        Self { program, isa, goal, columns, domain, layers, phases, slots }
    }
}
