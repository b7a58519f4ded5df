//! A chain of small steps that each read and write one atom's own arrays, in one launch.

use cubecl::prelude::*;

use super::activation::{self, Function};
use super::batch::{Batch, Ref, constant, load, place, store, zeros};
use super::layout::{CONDITIONS, Lookup, View};

/// One link of the chain.
#[derive(Debug, Clone)]
pub struct Step {
    /// What it computes.
    pub action: Action,
    /// Its operands, in the order in which the action names them.
    pub reads: Vec<View>,
    /// Where the result goes.
    pub target: View,
    /// Whether it is added to what is there.
    pub add: bool,
}

/// Each is given as `reads → result`. Channels go one by one unless it says otherwise.
#[derive(Debug, Clone, Copy)]
pub enum Action {
    /// `→ value`
    Fill(f64),
    /// `→` one of the atom's two conditions: one-hot from a first value, or else the number itself.
    Condition(usize, Option<i32>),
    /// `x → x`
    Copy,
    /// `x → x W`, for a row-major matrix that mixes channels.
    Linear(Lookup),
    /// `x → scale f(x)`
    Activate(Function, f64),
    /// `x, g → g scale f′(x)`
    Slope(Function, f64),
    /// `x, scalars → x scalars`
    Multiply,
    /// `a, b → Σₘ a b`
    Contract,
    /// `x, density → x / (offset + density)`, where the density has one channel.
    Normalise(f64),
    /// `x, density → −Σ x / (offset + density)`, summed over the channels.
    DensityGradient(f64),
}

impl Step {
    /// Whether the shapes agree, so that it stays within its views.
    pub(super) fn fits(&self) -> bool {
        let shapes: Vec<_> = self.reads.iter().map(|view| (view.components, view.channels)).collect();
        let own = (self.target.components, self.target.channels);
        match (self.action, &shapes[..]) {
            (Action::Fill(_), []) => true,
            (Action::Condition(which, _), []) => which < CONDITIONS && own.0 == 1,
            (Action::Copy | Action::Activate(..), &[x]) => x == own,
            (Action::Linear(_), &[x]) => x.0 == own.0,
            (Action::Slope(..), &[x, g]) => x == own && g == own,
            (Action::Multiply, &[x, scalars]) => x == own && scalars == (1, own.1),
            (Action::Contract, &[a, b]) => a == b && own == (1, a.1),
            (Action::Normalise(_), &[x, density]) => x == own && density == (1, 1),
            (Action::DensityGradient(_), &[x, density]) => x.0 == 1 && density == (1, 1) && own == (1, 1),
            _ => false,
        }
    }
}

#[cube]
pub(super) fn run<F: Float>(
    batch: &mut Batch<F>,
    atom: usize,
    #[comptime] steps: Ref<Vec<Step>>,
    #[comptime] lanes: usize,
) {
    let rows = batch.rows();
    #[unroll]
    for index in 0..steps.len() {
        let step = comptime![Ref(&steps[index])];
        if comptime![index > 0] {
            sync_storage();
        }
        for channel in range_stepped(UNIT_POS_X as usize, step.target.channels, lanes) {
            let result = compute::<F>(batch, rows, atom, channel, step);
            let at = place(rows, atom, channel, step.target);
            store::<F>(&mut batch.arena, at, &result, 0usize, step.target, step.add);
        }
    }
}

/// An atom's components of one channel of an operand.
#[cube]
fn operand<F: Float>(batch: &Batch<F>, rows: usize, atom: usize, channel: usize, #[comptime] view: View) -> Array<F> {
    let mut values = Array::<F>::new(view.components);
    load::<F>(&batch.arena, place(rows, atom, channel, view), &mut values, 0usize, view);
    values
}

#[cube]
fn compute<F: Float>(
    batch: &Batch<F>,
    rows: usize,
    atom: usize,
    channel: usize,
    #[comptime] step: Ref<Step>,
) -> Array<F> {
    let components = step.target.components;
    let mut result = zeros::<F>(components);
    let first = comptime![*step.reads.first().unwrap_or(&step.target)];
    let second = comptime![*step.reads.last().unwrap_or(&step.target)];
    match step.action {
        Action::Fill(value) =>
        {
            #[unroll]
            for m in 0..components {
                result[m] = constant::<F>(value);
            }
        }
        Action::Condition(which, start) => {
            let value = batch.condition(atom, which);
            if comptime![start.is_some()] {
                let own = F::cast_from(channel) + constant::<F>(comptime![f64::from(start.unwrap_or(0))]);
                result[0] = F::cast_from(value == own);
            } else {
                result[0] = value;
            }
        }
        Action::Copy => {
            load::<F>(&batch.arena, place(rows, atom, channel, first), &mut result, 0usize, first);
        }
        Action::Linear(lookup) => {
            let column = batch.weights_of(atom, lookup) + channel;
            for row in 0..first.channels {
                let x = operand::<F>(batch, rows, atom, row, first);
                let weight = batch.weights[column + row * step.target.channels];
                #[unroll]
                for m in 0..components {
                    result[m] += x[m] * weight;
                }
            }
        }
        Action::Activate(function, scale) => {
            let x = operand::<F>(batch, rows, atom, channel, first);
            result[0] = activation::evaluate::<F>(x[0], function).0 * constant::<F>(scale);
        }
        Action::Slope(function, scale) => {
            let x = operand::<F>(batch, rows, atom, channel, first);
            let given = operand::<F>(batch, rows, atom, channel, second);
            result[0] = activation::evaluate::<F>(x[0], function).1 * constant::<F>(scale) * given[0];
        }
        Action::Multiply => {
            let x = operand::<F>(batch, rows, atom, channel, first);
            let factor = batch.arena[place(rows, atom, channel, second)];
            #[unroll]
            for m in 0..components {
                result[m] = x[m] * factor;
            }
        }
        Action::Contract => {
            let a = operand::<F>(batch, rows, atom, channel, first);
            let b = operand::<F>(batch, rows, atom, channel, second);
            #[unroll]
            for m in 0..first.components {
                result[0] += a[m] * b[m];
            }
        }
        Action::Normalise(offset) => {
            let x = operand::<F>(batch, rows, atom, channel, first);
            let factor = F::new(1.0) / (constant::<F>(offset) + batch.arena[place(rows, atom, 0usize, second)]);
            #[unroll]
            for m in 0..components {
                result[m] = x[m] * factor;
            }
        }
        Action::DensityGradient(offset) => {
            for each in 0..first.channels {
                result[0] -= batch.arena[place(rows, atom, each, first)];
            }
            result[0] /= constant::<F>(offset) + batch.arena[place(rows, atom, 0usize, second)];
        }
    }
    result
}
