//! Launches the stages of a segmented polynomial, on as much of the batch at a time as its temporaries allow.

use burn_cubecl::CubeRuntime;
use burn_cubecl::kernel::into_contiguous;
use burn_cubecl::ops::numeric::zeros_client;
use burn_cubecl::tensor::CubeTensor;
use cubecl::prelude::*;

use super::terms::{BY_POSITION, BY_ROW, header, sum_terms};
use super::{Stage, array, cubes, empty, integers, numbers};
use crate::segmented::pieces::Pieces;
use crate::segmented::terms::Array;
use crate::segmented::{Job, Rows};

/// About the most numbers that temporaries take.
const TEMPORARY_NUMBERS: usize = 1 << 24;

/// A stage, with its table and its constants on the device.
struct Loaded<'a, R: CubeRuntime>(&'a Stage, CubeTensor<R>, CubeTensor<R>);

/// What the launches of a call have in common.
struct Call<R: CubeRuntime> {
    /// Each input, with the two numbers that find its rows.
    inputs: Vec<(CubeTensor<R>, [usize; 2])>,
    indices: CubeTensor<R>,
    /// Where the order of the batch is among those.
    order: usize,
}

/// The rows that a launch writes.
struct Slots<'a> {
    /// Where the first begins.
    start: usize,
    first_position: usize,
    count: usize,
    /// Of their positions, unless each has one.
    bounds: Option<&'a [u32]>,
    add: bool,
}

fn load<'a, R: CubeRuntime>(stage: &'a Stage, like: &CubeTensor<R>) -> Loaded<'a, R> {
    Loaded(stage, integers(like, &stage.table), numbers(like, &stage.constants))
}

impl<R: CubeRuntime> Call<R> {
    fn new(job: &Job, inputs: Vec<CubeTensor<R>>, like: &CubeTensor<R>) -> Self {
        // No index begins at a place that stands for something else.
        let mut indices = vec![0; BY_POSITION + 1];
        let mut place = |values: &[u32]| {
            indices.extend(values);
            indices.len() - values.len()
        };
        let order = if let Rows::Indexed(index) = &job.output { place(&index.groups().order) } else { 0 };
        let input = |((tensor, rows), &size): ((CubeTensor<R>, &Rows), &usize)| match rows {
            Rows::Own => (into_contiguous(tensor), [BY_ROW, size]),
            Rows::Shared => (into_contiguous(tensor), [BY_ROW, 0]),
            Rows::Indexed(index) => (into_contiguous(tensor), [place(index.values()), size]),
        };
        let inputs = inputs.into_iter().zip(&job.inputs).zip(&job.plan.sizes.0).map(input).collect();
        Self { inputs, indices: integers(like, &indices), order }
    }

    fn launch(
        &self,
        Loaded(stage, table, constants): &Loaded<R>,
        temporaries: &CubeTensor<R>,
        slots: Slots,
        output: &CubeTensor<R>,
    ) {
        let (mut settings, mut arrays) = (vec![0; header::ARRAYS], SequenceArg::new());
        for &each in &stage.arrays {
            let (tensor, rows) = match each {
                Array::Input(input) => (&self.inputs[input].0, self.inputs[input].1),
                Array::Temporary(_) => (temporaries, [BY_POSITION, temporaries.meta.shape()[1]]),
                Array::Constants | Array::Output => (constants, [BY_ROW, 0]),
            };
            arrays.push(array(tensor));
            settings.extend(rows);
        }
        settings[header::SLOTS] = slots.count;
        settings[header::SIZE] = stage.size;
        settings[header::START] = slots.start;
        settings[header::STRIDE] = output.meta.shape()[1];
        settings[header::FIRST_POSITION] = slots.first_position;
        settings[header::BOUNDS] = if slots.bounds.is_some() { settings.len() } else { 0 };
        settings[header::ORDER] = self.order;
        settings[header::ADD] = slots.add.into();
        settings[header::TURNS] = 3;
        let settings =
            settings.into_iter().map(|value| value as u32).chain(slots.bounds.into_iter().flatten().copied());
        let settings = integers(output, &Vec::from_iter(settings));
        let ((count, cube), dtype) = (cubes(&output.client, slots.count * stage.size), output.dtype.into());
        let [table, indices, settings, into] = [table, &self.indices, &settings, output].map(array);
        sum_terms::launch(&output.client, count, cube, arrays, table, indices, settings, into, stage.modes, dtype);
    }
}

pub(super) fn evaluate<R: CubeRuntime>(job: &Job, inputs: Vec<CubeTensor<R>>) -> CubeTensor<R> {
    let (like, size) = (inputs[0].clone(), job.plan.sizes.1);
    let whole = [0, job.batch as u32];
    let starts = match &job.output {
        Rows::Own => None,
        Rows::Shared => Some(&whole[..]),
        Rows::Indexed(index) => Some(&index.groups().starts[..]),
    };
    let output = match starts {
        Some(_) if !job.shape().contains(&0) => {
            into_contiguous(zeros_client(like.client.clone(), like.device.clone(), job.shape().into(), like.dtype))
        }
        _ => empty(&like, job.shape()),
    };
    if job.batch == 0 || size == 0 {
        return output;
    }
    let (call, stages) = (Call::new(job, inputs, &like), job.plan.gpu.get_or_init(|| Stage::all(&job.plan)));
    let stages = Vec::from_iter(stages.iter().map(|stage| load(stage, &like)));
    let (last, earlier) = stages.split_last().expect("the output has a stage");
    let width: usize = earlier.iter().map(|stage| stage.0.size).sum();
    let most = TEMPORARY_NUMBERS.checked_div(width).map_or(job.batch, |rows| rows.clamp(1, job.batch));
    let temporaries = if width == 0 { like.clone() } else { empty(&like, [most, width]) };
    for first in (0..job.batch).step_by(most) {
        let end = job.batch.min(first + most);
        let each = |start| Slots { start, first_position: first, count: end - first, bounds: None, add: false };
        let mut start = 0;
        for stage in earlier {
            call.launch(stage, &temporaries, each(start), &temporaries);
            start += stage.0.size;
        }
        let Some(starts) = starts else {
            call.launch(last, &temporaries, each(first * size), &output);
            continue;
        };
        // The rows of the output that these positions add to.
        let low = starts.partition_point(|&start| start as usize <= first) - 1;
        let high = starts.partition_point(|&start| (start as usize) < end);
        let groups = Vec::from_iter(starts[low..=high].iter().map(|&start| start.clamp(first as u32, end as u32)));
        let Pieces { bounds, firsts } = Pieces::new(&groups, size);
        let pieces = Slots { count: bounds.len() - 1, bounds: Some(&bounds), ..each(0) };
        let Some(firsts) = firsts else {
            call.launch(last, &temporaries, Slots { start: low * size, add: true, ..pieces }, &output);
            continue;
        };
        let sums = empty(&like, [pieces.count, size]);
        call.launch(last, &temporaries, pieces, &sums);
        let rows = Slots { start: low * size, first_position: 0, count: high - low, bounds: Some(&firsts), add: true };
        call.launch(&load(&Stage::copy(size), &like), &sums, rows, &output);
    }
    output
}
