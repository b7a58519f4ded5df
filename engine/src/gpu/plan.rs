//! A program as launches.

use mlipd_fused::cpu::Real;
use mlipd_fused::gpu::{Kernel, View};
use mlipd_models::Program;

use super::builder::{Builder, Layer};
use super::{arena, schedule};
use crate::fold::{Folded, Goal};

pub(super) struct Plan<T> {
    /// Each with its weights.
    pub launches: Vec<(Kernel, Vec<T>)>,
    pub layers: Vec<Layer>,
    /// Each atom's [sums](mlipd_fused::gpu::Forces), and then its [`Readouts`](crate::reduce::Readouts).
    pub results: View,
    /// The numbers of a row of the arena.
    pub width: usize,
}

impl<T: Real> Plan<T> {
    pub fn new(program: &Program) -> Self {
        let folded = Folded::new(program, Goal::Forces);
        let Builder { tasks, layers, mut results, .. } = Builder::<T>::build(&folded);
        let mut tasks = schedule::merge(tasks);
        let (offsets, width) = arena::place(tasks.iter_mut().map(|task| &mut task.operation));
        results.offset = offsets[&results.offset];
        let launches = tasks.into_iter().map(|task| (Kernel::new::<T>(task.operation), task.weights)).collect();
        Self { launches, layers, results, width }
    }

    pub fn kernels(self) -> Vec<Kernel> {
        self.launches.into_iter().map(|(kernel, _)| kernel).collect()
    }
}
