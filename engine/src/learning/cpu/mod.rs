//! Weight gradients on the CPU.
//!
//! With the loss's derivatives held fixed, forces and stress enter it as one derivative of the energy along a
//! displacement of the atoms. So its gradient is the tangent, along that displacement, of the energy's gradient by the
//! weights. That takes four passes: values forward, forces backward, and then the tangents of both.
//!
//! A batch is cut into shards of whole structures, whatever the number of threads. One thread takes a shard through all
//! four passes, and the shards' gradients are added in order. So the result does not depend on the threads.

mod backward;
mod forward;
mod geometry;
mod shard;
mod tables;
mod tape;

use std::ops::Range;
use std::sync::Arc;

use mlipd_atoms::{DeviceError, Precision, System};
use mlipd_fused::cpu::{Buffer, InstructionSet, Real};
use mlipd_models::Program;
use rayon::prelude::*;

use self::shard::{Context, Shard};
use self::tape::Tape;
use super::{Learner, Loss};
use crate::per_kind::kind_of;

/// A smaller shard would spend its time on reading the weights and writing their gradients.
const SHARD_EDGES: usize = 128;

/// It runs on rayon's current pool.
pub fn learner(precision: Precision, isa: InstructionSet) -> Box<dyn Learner> {
    match precision {
        Precision::Float32 => Box::new(Cpu::<f32> { isa, tape: None, shards: Vec::new(), totals: Vec::new() }),
        Precision::Float64 => Box::new(Cpu::<f64> { isa, tape: None, shards: Vec::new(), totals: Vec::new() }),
    }
}

struct Cpu<T> {
    isa: InstructionSet,
    tape: Option<Tape<T>>,
    /// One for each thread.
    shards: Vec<Shard<T>>,
    /// The gradient of each table.
    totals: Vec<Buffer<T>>,
}

/// The largest first, so that those that run together are alike.
fn cut(batch: &[System]) -> Vec<Range<usize>> {
    let (mut parts, mut start, mut edges) = (Vec::new(), 0, 0);
    for (index, system) in batch.iter().enumerate() {
        edges += system.neighbours.edges();
        if edges >= SHARD_EDGES || index + 1 == batch.len() {
            parts.push((std::mem::take(&mut edges), std::mem::replace(&mut start, index + 1)..index + 1));
        }
    }
    parts.sort_by_key(|&(edges, _)| std::cmp::Reverse(edges));
    parts.into_iter().map(|(_, part)| part).collect()
}

impl<T: Real> Learner for Cpu<T> {
    fn add_gradient(
        &mut self,
        program: &Arc<Program>,
        (batch, loss): (&[System], Loss),
        sums: &mut [Vec<f64>],
    ) -> Result<(), DeviceError> {
        let tape = self.tape.get_or_insert_with(|| Tape::new(program, sums));
        let atoms = batch.iter().flat_map(|system| (0..system.structure.atoms()).map(move |atom| (system, atom)));
        let mut kinds: Vec<_> = atoms.map(|(system, atom)| kind_of(program, system, atom)).collect();
        kinds.sort_unstable();
        kinds.dedup();
        self.totals.resize_with(tape.tables.len(), Buffer::default);
        tape.tables.par_iter_mut().zip(&mut self.totals).for_each(|(table, total)| {
            table.pack(program, &kinds);
            table.clear(total);
        });

        let context = Context { program, tape, kinds: &kinds, isa: self.isa };
        self.shards.resize_with(rayon::current_num_threads(), Shard::default);
        for parts in cut(batch).chunks(self.shards.len()) {
            let shards = &mut self.shards[..parts.len()];
            shards.par_iter_mut().zip(parts).with_max_len(1).for_each(|(shard, part)| {
                shard.run(&context, &batch[part.clone()], &|index, prediction| loss(part.start + index, prediction));
            });
            self.totals.par_iter_mut().enumerate().for_each(|(table, total)| {
                for shard in &*shards {
                    shard::add_to(total, &shard.gradients[table]);
                }
            });
        }
        tape.tables.iter().zip(&self.totals).for_each(|(table, total)| table.unpack((program, &kinds), total, sums));
        Ok(())
    }
}
