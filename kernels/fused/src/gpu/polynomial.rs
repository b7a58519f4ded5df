//! The channel-wise polynomial, written out in its [nested](crate::nesting) form with every variable in a register.

use cubecl::prelude::*;

use super::batch::{Batch, Ref, load, narrow, place, store, zeros};
use super::layout::{Lookup, View};
use crate::nesting::{Nesting, Trunk};

/// `output[m, c] = Σₙ coefficients[n, c] Π x[factor, c]` over the monomials n of component m.
#[derive(Debug, Clone)]
pub struct Polynomial {
    /// The monomials.
    pub nesting: Nesting,
    /// `[monomial][channel]`
    pub coefficients: Lookup,
    /// The channels of a row of coefficients, with their padding.
    pub width: usize,
    /// The variables are their components.
    pub inputs: Vec<View>,
    /// The result, or going backward its gradient.
    pub output: View,
    /// Going backward, each input's gradient, and whether it is added to what is there.
    pub gradients: Vec<(View, bool)>,
}

impl Polynomial {
    /// The components of the first `inputs`.
    fn variables(&self, inputs: usize) -> usize {
        self.inputs[..inputs].iter().map(|view| view.components).sum()
    }

    /// Every trunk, with its output component and the row of its first coefficient.
    fn trunks(&self) -> Vec<(&Trunk, usize, usize)> {
        let (mut trunks, mut row) = (Vec::new(), 0);
        for (component, own) in self.nesting.trunks.iter().enumerate() {
            for trunk in own {
                trunks.push((trunk, component, row));
                row += trunk.leaves.len();
            }
        }
        trunks
    }

    /// Whether the shapes agree, so that it stays within its views.
    pub(super) fn fits(&self) -> bool {
        let shape = |view: &View| (view.components, view.channels);
        self.inputs.iter().all(|view| view.channels == self.output.channels)
            && self.output.channels <= self.width
            && (self.nesting.variables, self.nesting.trunks.len())
                == (self.variables(self.inputs.len()), self.output.components)
            && (self.gradients.is_empty()
                || self.gradients.iter().map(|(view, _)| shape(view)).eq(self.inputs.iter().map(shape)))
    }
}

#[cube]
pub(super) fn run<F: Float>(
    batch: &mut Batch<F>,
    atom: usize,
    #[comptime] spec: Ref<Polynomial>,
    #[comptime] lanes: usize,
) {
    let rows = batch.rows();
    let one = spec.nesting.variables;
    let forward = spec.gradients.is_empty();
    for channel in range_stepped(UNIT_POS_X as usize, spec.output.channels, lanes) {
        let mut values = Values::<F> {
            x: Array::<F>::new(comptime![one + 1]),
            x_gradient: zeros::<F>(comptime![one + 1]),
            output: zeros::<F>(spec.output.components),
        };
        values.x[one] = F::new(1.0);
        #[unroll]
        for index in 0..spec.inputs.len() {
            let view = comptime![spec.inputs[index]];
            load::<F>(&batch.arena, place(rows, atom, channel, view), &mut values.x, spec.variables(index), view);
        }
        let at = place(rows, atom, channel, spec.output);
        if comptime![!forward] {
            load::<F>(&batch.arena, at, &mut values.output, 0usize, spec.output);
        }
        let coefficients = narrow(batch.weights_of(atom, spec.coefficients) + channel);
        let trunks = comptime![&spec.trunks()];
        #[unroll]
        for index in 0..trunks.len() {
            let first = coefficients + comptime![trunks[index].2 * spec.width];
            add_trunk::<F>(
                &mut values,
                &batch.weights,
                first,
                comptime![Ref(trunks[index].0)],
                comptime![trunks[index].1],
                spec,
            );
        }
        if forward {
            store::<F>(&mut batch.arena, at, &values.output, 0usize, spec.output, false);
        }
        #[unroll]
        for index in 0..spec.gradients.len() {
            let view = comptime![spec.gradients[index].0];
            let add = comptime![spec.gradients[index].1];
            let at = place(rows, atom, channel, view);
            store::<F>(&mut batch.arena, at, &values.x_gradient, spec.variables(index), view, add);
        }
    }
}

#[derive(CubeType)]
struct Values<F: Float> {
    /// The variables, and then 1.
    x: Array<F>,
    x_gradient: Array<F>,
    /// Going backward, its gradient.
    output: Array<F>,
}

/// The product of a trunk's factors, without the one at `skipped`.
#[cube]
fn product<F: Float>(x: &Array<F>, #[comptime] trunk: Ref<Trunk>, #[comptime] skipped: usize) -> F {
    let mut result = F::new(1.0);
    #[unroll]
    for index in 0..trunk.factors.len() {
        if comptime![index != skipped] {
            result *= x[comptime![trunk.factors[index] as usize]];
        }
    }
    result
}

#[cube]
fn add_trunk<F: Float>(
    values: &mut Values<F>,
    weights: &Array<F>,
    first: usize,
    #[comptime] trunk: Ref<Trunk>,
    #[comptime] component: usize,
    #[comptime] spec: Ref<Polynomial>,
) {
    let backward = comptime![!spec.gradients.is_empty()];
    let whole = product::<F>(&values.x, trunk, trunk.factors.len());
    let pulled = whole * values.output[component];
    let mut branches = F::new(0.0);
    #[unroll]
    for branch in 0..trunk.branches.len() {
        let factor = comptime![trunk.branches[branch].0 as usize];
        let start = comptime![trunk.branches[..branch].iter().map(|&(_, leaves)| leaves as usize).sum::<usize>()];
        let weight = pulled * values.x[factor];
        let mut leaves = F::new(0.0);
        #[unroll]
        for leaf in start..comptime![start + trunk.branches[branch].1 as usize] {
            let variable = comptime![trunk.leaves[leaf] as usize];
            let coefficient = weights[first + comptime![leaf * spec.width]];
            leaves += coefficient * values.x[variable];
            if backward {
                values.x_gradient[variable] += coefficient * weight;
            }
        }
        branches += leaves * values.x[factor];
        if backward {
            values.x_gradient[factor] += leaves * pulled;
        }
    }
    if backward {
        #[unroll]
        for index in 0..trunk.factors.len() {
            values.x_gradient[comptime![trunk.factors[index] as usize]] +=
                values.output[component] * branches * product::<F>(&values.x, trunk, index);
        }
    } else {
        values.output[component] += whole * branches;
    }
}
