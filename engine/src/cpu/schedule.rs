//! Grouping a plan's steps into phases, between which the threads meet.

use std::ops::Range;

use mlipd_fused::cpu::Pass;

use super::slots::Slots;
use super::step::Step;

#[derive(Clone)]
pub(super) struct Phase {
    /// The layer that its convolutions belong to.
    pub layer: Option<(usize, Pass)>,
    pub steps: Range<usize>,
}

pub(super) struct Schedule {
    pub phases: Vec<Phase>,
    pub slots: Slots,
}

impl Schedule {
    /// Joins each of the `stretches` to the one before if they are `together`. At most one of them has convolutions.
    pub fn new<T>(
        stretches: &[Phase],
        together: impl FnMut(&Phase, &Phase) -> bool,
        (steps, widths): (&[Step<T>], &[usize]),
    ) -> Self {
        let join = |parts: &[Phase]| Phase {
            layer: parts.iter().find_map(|part| part.layer),
            steps: parts[0].steps.start..parts[parts.len() - 1].steps.end,
        };
        let phases: Vec<_> = stretches.chunk_by(together).map(join).collect();
        Self { slots: Slots::assign(phases.iter().map(|phase| &steps[phase.steps.clone()]), widths), phases }
    }
}
