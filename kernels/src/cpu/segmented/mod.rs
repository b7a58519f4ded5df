//! Cuts a segmented polynomial's batch into tasks, each of which owns some rows of the output.

mod block;
mod fused;
mod linear;
mod naive;
mod uniform;

use mlipd_fused::cpu::{InstructionSet, Real};

use super::add;
use super::parts::{cut, in_parts};
use crate::segmented::pieces::Pieces;
use crate::segmented::terms::Array;
use crate::segmented::{Form, Job, Plan, Rows};

/// About the multiplications of a task: enough to pay for handing it out, with an output that stays in the cache.
const TASK_WORK: usize = 1 << 20;

/// The multiplications that writing a number counts for.
const WRITE_WORK: usize = 8;

/// A plan as the kernels read it.
pub(crate) enum Program {
    Naive,
    Uniform(uniform::Program),
    Linear(linear::Program),
    Fused(fused::Program),
}

impl Program {
    fn new(plan: &Plan) -> Self {
        match &plan.form {
            Form::Naive(_) => Self::Naive,
            Form::Uniform(terms) => Self::Uniform(uniform::Program::new(plan, terms)),
            Form::Linear(terms, matrix) => Self::Linear(linear::Program::new(terms, *matrix)),
            Form::Fused(paths) => Self::Fused(fused::Program::new(plan, paths)),
        }
    }

    /// The rows that it likes to get at once.
    fn rows(&self) -> usize {
        match self {
            Self::Naive | Self::Uniform(uniform::Program { across: false, .. }) => 1,
            Self::Uniform(_) | Self::Fused(_) => block::ROWS,
            Self::Linear(_) => linear::ROWS,
        }
    }
}

/// What the tasks of a call read.
struct Operands<'a, T> {
    isa: InstructionSet,
    job: &'a Job,
    inputs: &'a [&'a [T]],
    constants: Vec<T>,
}

impl<T> Operands<'_, T> {
    /// Which row of an input belongs to a row of the batch.
    #[inline(always)]
    fn locate(&self, input: usize, row: usize) -> usize {
        match &self.job.inputs[input] {
            Rows::Own => row,
            Rows::Shared => 0,
            Rows::Indexed(index) => index.values()[row] as usize,
        }
    }

    /// The numbers of an input for a row of the batch, or the constants.
    #[inline(always)]
    fn row(&self, array: Array, row: usize) -> &[T] {
        let Array::Input(input) = array else { return &self.constants };
        let size = self.job.plan.sizes.0[input];
        &self.inputs[input][self.locate(input, row) * size..][..size]
    }
}

/// A row of the batch, and where its row of the output begins in its task's part.
#[derive(Clone, Copy)]
struct Entry {
    row: usize,
    output: usize,
}

impl Entry {
    /// The rows from `first` on that fill a part, where each has `size` numbers of its own.
    fn own(first: usize, part: usize, size: usize) -> impl Iterator<Item = Self> {
        (0..part / size).map(move |at| Self { row: first + at, output: at * size })
    }
}

/// What a thread keeps from one task to the next.
#[derive(Default)]
struct Room<T> {
    entries: Vec<Entry>,
    block: block::Block<T>,
    linear: linear::Room<T>,
    uniform: uniform::Room<T>,
}

pub(crate) fn evaluate<T: Real>(isa: InstructionSet, job: &Job, inputs: &[&[T]]) -> Vec<T> {
    let (plan, size) = (&*job.plan, job.plan.sizes.1);
    if size == 0 {
        return Vec::new();
    }
    let program = plan.cpu.get_or_init(|| Program::new(plan));
    let operands =
        Operands { isa, job, inputs, constants: plan.constants.iter().map(|&each| T::from_f64(each)).collect() };
    let run = |Room { entries, block, linear, uniform }: &mut Room<T>, output: &mut [T]| match program {
        Program::Naive => naive::run(&operands, entries, output),
        Program::Uniform(program) => program.run(&operands, entries, uniform, output),
        Program::Linear(program) => program.run(&operands, entries, linear, output),
        Program::Fused(program) => program.run(&operands, entries, block, output),
    };
    let rows = (TASK_WORK / (plan.work() + WRITE_WORK * size)).max(1).next_multiple_of(program.rows());
    let (order, Pieces { bounds, firsts }) = match &job.output {
        Rows::Own => {
            if let Program::Uniform(program) = program
                && let Some(output) = program.streamed(&operands, rows)
            {
                return output;
            }
            return in_parts(&cut(job.batch * size, rows * size), |room: &mut Room<T>, task, output| {
                room.entries.clear();
                room.entries.extend(Entry::own(task * rows, output.len(), size));
                run(room, output);
            });
        }
        Rows::Shared => (None, Pieces::new(&[0, job.batch as u32], size)),
        Rows::Indexed(index) => (Some(&index.groups().order), Pieces::new(&index.groups().starts, size)),
    };
    // A shared output is summed across the lanes, so there a task has one piece.
    let (mut tasks, least) = (vec![0], if order.is_some() { rows } else { 0 });
    for end in 1..bounds.len() {
        let first = tasks[tasks.len() - 1];
        if end + 1 == bounds.len() || ((bounds[end] - bounds[first]) as usize).max(end - first) >= least {
            tasks.push(end);
        }
    }
    let lengths = Vec::from_iter(tasks.windows(2).map(|pieces| (pieces[1] - pieces[0]) * size));
    let sums = in_parts(&lengths, |room: &mut Room<T>, task, output| {
        room.entries.clear();
        for (at, piece) in bounds[tasks[task]..=tasks[task + 1]].windows(2).enumerate() {
            let rows = (piece[0]..piece[1]).map(|position| order.map_or(position, |order| order[position as usize]));
            room.entries.extend(rows.map(|row| Entry { row: row as usize, output: at * size }));
        }
        run(room, output);
    });
    let Some(firsts) = firsts else { return sums };
    in_parts(&vec![size; firsts.len() - 1], |(), row, output| {
        sums[firsts[row] as usize * size..firsts[row + 1] as usize * size]
            .chunks(size)
            .for_each(|piece| add(output, piece));
    })
}
