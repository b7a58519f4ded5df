//! The backward passes: the energy's gradient down to the edges for `P` = 1, and its tangent down to the weights for
//! `P` = 2.

use std::mem::take;

use mlipd_fused::cpu::elementwise::{contract_add, multiply};
use mlipd_fused::cpu::training::{Gradients, Strided, product};
use mlipd_fused::cpu::{Buffer, Real, Store};

use super::shard::{Context, Shard, add_to, planes, span};
use super::tape::{Array, Step};

/// Whether a pass needs the gradient of an array.
fn is_wanted<T, const P: usize>(array: &Array<T>) -> bool {
    if P == 1 { array.moves } else { array.learns }
}

impl<T: Real> Shard<T> {
    pub fn backward<const P: usize>(&mut self, context: &Context<T>) {
        for (index, array) in context.tape.arrays.iter().enumerate().rev() {
            if is_wanted::<T, P>(array) && self.geometry.count(array.rows) > 0 {
                let given = take(&mut self.adjoints[index]);
                self.step_back::<P>(context, index, &given);
                self.adjoints[index] = given;
            }
        }
    }

    fn step_back<const P: usize>(&mut self, context: &Context<T>, index: usize, given: &[Buffer<T>; 2]) {
        let &Context { tape, isa, .. } = context;
        let (array, last) = (&tape.arrays[index], &*given[P - 1]);
        let (block, rows) = (array.block(), self.geometry.count(array.rows));
        match array.step {
            Step::One | Step::Condition { .. } => {}
            Step::Basis | Step::Envelope => {
                let functions = self.geometry.functions(array).chunks(array.channels);
                for ((sum, functions), given) in self.by_distance.iter_mut().zip(functions).zip(last.chunks(block)) {
                    *sum += functions.iter().zip(given).map(|(function, by)| function.slope * by.as_f64()).sum::<f64>();
                }
            }
            Step::Linear(ref terms) => {
                terms.iter().for_each(|&term| self.linear_back::<P>(context, array, term, given))
            }
            Step::Sum(ref inputs) => inputs.iter().for_each(|&input| add_to(&mut self.adjoints[input][P - 1], last)),
            Step::Product([input, factors]) => {
                for (plane, given) in given[..P].iter().rev().enumerate() {
                    let [own, other] = [input, factors].map(|each| &*self.values[each][plane]);
                    multiply(isa, rows, (given, other), &mut self.adjoints[input][P - 1], Store::Add);
                    contract_add(isa, rows, (given, own), &mut self.adjoints[factors][P - 1]);
                }
            }
            Step::Curve(input, _) => {
                // One that does not move has no tangent to bend by.
                for (given, slopes) in given[..P].iter().rev().zip(&self.slopes[index][..1 + usize::from(array.moves)])
                {
                    multiply(isa, 1, (given, slopes), &mut self.adjoints[input][P - 1], Store::Add);
                }
            }
            Step::Spread { input, end } => {
                for (pair, given) in last.chunks(block).enumerate() {
                    add_to(&mut self.adjoints[input][P - 1][self.geometry.end(pair, end) * block..], given);
                }
            }
            Step::Convolution { input, radial, ref path } => {
                let [mut by_input, mut by_radial] = [input, radial].map(|each| take(&mut self.adjoints[each][P - 1]));
                let mut by_harmonic = take(&mut self.by_harmonic);
                let gradients = Gradients { input: &mut by_input, radial: &mut by_radial, harmonics: &mut by_harmonic };
                path.backward(isa, (self.operands::<P>(input, radial), planes(given)), gradients);
                (self.adjoints[input][P - 1], self.adjoints[radial][P - 1]) = (by_input, by_radial);
                self.by_harmonic = by_harmonic;
            }
            Step::Polynomial { ref inputs, table } => self.polynomial_back::<P>(context, array, (inputs, table), given),
        }
    }

    fn linear_back<const P: usize>(
        &mut self,
        &Context { tape, isa, .. }: &Context<T>,
        array: &Array<T>,
        (input, index): (usize, usize),
        given: &[Buffer<T>; 2],
    ) {
        let (from, table) = (&tape.arrays[input], &tape.tables[index]);
        for (kind, rows) in self.geometry.groups_of(table, array.rows) {
            let (kind, inputs, outputs) = (kind..kind + 1, span(&rows, from.block()), span(&rows, array.block()));
            if is_wanted::<T, P>(from) {
                let left = Strided { values: &given[P - 1][outputs.clone()], strides: [array.width(), 1] };
                let transpose = &table.transposes[span(&kind, table.columns * from.width())];
                product(
                    isa,
                    left,
                    transpose,
                    from.width(),
                    (&mut self.adjoints[input][P - 1][inputs.clone()], Store::Add),
                );
            }
            if P == 2 && table.is_trained {
                let gradient = &mut self.gradients[index][span(&kind, table.size())];
                for (values, given) in self.values[input][..1 + usize::from(from.moves)].iter().zip(given.iter().rev())
                {
                    let left = Strided { values: &values[inputs.clone()], strides: [1, from.width()] };
                    product(isa, left, &given[outputs.clone()], array.width(), (gradient, Store::Add));
                }
            }
        }
    }

    fn polynomial_back<const P: usize>(
        &mut self,
        &Context { tape, isa, .. }: &Context<T>,
        array: &Array<T>,
        (inputs, index): (&[usize], usize),
        given: &[Buffer<T>; 2],
    ) {
        let table = &tape.tables[index];
        let kernel = &table.polynomial().kernel;
        let mut taken: Vec<_> = inputs.iter().map(|&input| take(&mut self.adjoints[input][P - 1])).collect();
        for (kind, rows) in self.geometry.groups_of(table, array.rows) {
            let (matrix, spans) =
                (span(&(kind..kind + 1), table.size()), |input: usize| span(&rows, tape.arrays[input].block()));
            let (coefficients, part) = (&table.matrices[matrix.clone()], |input: usize, plane: usize| {
                &self.values[input][plane][spans(input)]
            });
            let given = |plane: usize| &given[plane][span(&rows, array.block())];
            let mut by_inputs: Vec<_> =
                taken.iter_mut().zip(inputs).map(|(all, &input)| &mut all[spans(input)]).collect();
            if P == 1 {
                let inputs: Vec<_> = inputs.iter().map(|&input| part(input, 0)).collect();
                kernel.backward(isa, coefficients, (&inputs, given(0)), &mut by_inputs);
            } else {
                let inputs: Vec<_> = inputs.iter().map(|&input| [part(input, 0), part(input, 1)]).collect();
                let coefficients = (coefficients, &mut self.gradients[index][matrix]);
                kernel.backward_tangent(isa, coefficients, (&inputs, [given(0), given(1)]), &mut by_inputs);
            }
        }
        inputs.iter().zip(taken).for_each(|(&input, adjoint)| self.adjoints[input][P - 1] = adjoint);
    }
}
