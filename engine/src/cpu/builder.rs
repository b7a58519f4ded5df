//! Writing out the steps of a program's stages, forward and backward.

use std::collections::BTreeMap;
use std::sync::Arc;

use mlipd_fused::cpu::{Real, Store, padded};
use mlipd_models::program::{Feature, Operation};

use super::convolutions::{Convolutions, Kernel};
use super::step::{Action, Step};
use crate::fold::{Folded, Map};
use crate::per_kind::{LinearMap, Polynomial};

/// Which of a feature's arrays.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Value,
    Slope,
    Gradient,
    /// The input of a convolution whose table has absorbed the real one.
    Ones,
}

pub(super) struct Builder<'a, T> {
    folded: &'a Folded<'a>,
    convolutions: &'a Convolutions<T>,
    polynomials: BTreeMap<Feature, Arc<Polynomial<T>>>,
    /// The arrays that some step has written, as indices into `widths`.
    arrays: BTreeMap<(Feature, Part), usize>,
    pub widths: Vec<usize>,
    pub steps: Vec<Step<T>>,
}

impl<'a, T: Real> Builder<'a, T> {
    pub fn new(folded: &'a Folded<'a>, convolutions: &'a Convolutions<T>) -> Self {
        let (polynomials, arrays, widths, steps) = Default::default();
        Self { folded, convolutions, polynomials, arrays, widths, steps }
    }

    fn unabsorbed(&self, feature: Feature) -> Vec<Map> {
        let absorbed = self.folded.absorbed(feature).map(|(map, _)| map.input);
        self.folded.maps(feature).iter().filter(|map| Some(map.input) != absorbed).cloned().collect()
    }

    /// An array to write, and whether it already holds something.
    fn target(&mut self, feature: Feature, part: Part) -> (usize, Store) {
        let (node, next) = (&self.folded.program.graph[feature], self.widths.len());
        let array = *self.arrays.entry((feature, part)).or_insert(next);
        if array < next {
            return (array, Store::Add);
        }
        self.widths.push(node.components() * padded::<T>(node.channels));
        (array, Store::Overwrite)
    }

    /// An array to add to.
    fn sum(&mut self, feature: Feature, part: Part) -> usize {
        let (array, store) = self.target(feature, part);
        if store == Store::Overwrite {
            self.push(Action::Fill(T::zero()), vec![], vec![array]);
        }
        array
    }

    fn push(&mut self, action: Action<T>, reads: Vec<usize>, writes: Vec<usize>) {
        self.steps.push(Step { action, reads, writes });
    }

    /// Adds a step that can either start an array or add to it.
    fn push_to(
        &mut self,
        (feature, part): (Feature, Part),
        reads: Vec<usize>,
        action: impl FnOnce(Store) -> Action<T>,
    ) {
        let (array, store) = self.target(feature, part);
        self.push(action(store), reads, vec![array]);
    }

    pub fn forward_stage(&mut self, stage: usize) {
        let folded = self.folded;
        for user in folded.features().filter(|_| stage == 0) {
            if let Some((map, _)) = folded.absorbed(user) {
                self.arrays.insert((map.input, Part::Ones), self.widths.len());
                self.push(Action::Fill(T::one()), vec![], vec![self.widths.len()]);
                self.widths.push(padded::<T>(folded.program.graph[user].channels));
            }
        }
        // Asking for the last features first computes each value just before it is used.
        for feature in self.folded.in_stage(stage).rev() {
            self.value(feature);
        }
        for &(result, column) in folded.results.iter().filter(|&&(result, _)| folded.stage(result) == stage) {
            let (value, channels) = (self.value(result), folded.program.graph[result].channels);
            self.push(Action::Export { column, channels }, vec![value], vec![]);
        }
    }

    /// The array of a feature's value, after the steps that compute it.
    fn value(&mut self, feature: Feature) -> usize {
        if let Some(&array) = self.arrays.get(&(feature, Part::Value)) {
            return array;
        }
        let program = self.folded.program;
        let action = match &program.graph[feature].operation {
            Operation::Linear(_) => {
                if let Some((map, _)) = self.folded.absorbed(feature) {
                    let (convolution, array) = (map.input, self.target(feature, Part::Value).0);
                    self.arrays.insert((convolution, Part::Value), array);
                    let ones = self.arrays[&(convolution, Part::Ones)];
                    self.push(Action::Convolve(self.convolutions.path(convolution)), vec![ones], vec![array]);
                }
                for map in self.unabsorbed(feature) {
                    let (input, map) = (self.value(map.input), LinearMap::new(program, &map.products, false));
                    self.push_to((feature, Part::Value), vec![input], |store| Action::Linear(map, store));
                }
                return self.sum(feature, Part::Value);
            }
            Operation::Sum(inputs) => {
                for &input in inputs {
                    let reads = vec![self.value(input)];
                    self.push_to((feature, Part::Value), reads, Action::Copy);
                }
                return self.sum(feature, Part::Value);
            }
            Operation::One => Action::One,
            &Operation::Condition { condition, first } => Action::Condition(condition, first),
            Operation::Convolution(path) => match self.convolutions.kernel(feature) {
                Kernel::Path(path) => Action::Convolve(path.clone()),
                Kernel::Bundle(bundle, members) => {
                    let reads = vec![self.value(path.input)];
                    let writes = members.iter().map(|&member| self.target(member, Part::Value).0).collect();
                    self.push(Action::Bundle(bundle.clone()), reads, writes);
                    return self.arrays[&(feature, Part::Value)];
                }
            },
            Operation::Polynomial { inputs, orders } => {
                let polynomial = Arc::new(Polynomial::new(program, feature, inputs, orders));
                self.polynomials.insert(feature, polynomial.clone());
                Action::Polynomial(polynomial)
            }
            Operation::Activation { activation, .. } => Action::Activate(*activation),
            Operation::Gate { .. } => Action::Multiply(Store::Overwrite),
            Operation::Normalise { offset, .. } => Action::Normalise(T::from_f64(*offset), Store::Overwrite),
        };
        let reads = self.folded.inputs(feature).into_iter().map(|input| self.value(input)).collect();
        let array = self.target(feature, Part::Value).0;
        let slopes = matches!(action, Action::Activate(_)).then(|| self.target(feature, Part::Slope).0);
        self.push(action, reads, [array].into_iter().chain(slopes).collect());
        array
    }

    /// Takes either the convolutions of a stage backward, or the rest. Stage 0 does not depend on positions.
    pub fn backward_stage(&mut self, stage: usize, convolutions: bool) {
        if stage == 0 {
            return;
        }
        for &readout in &self.folded.program.readouts {
            if self.folded.stage(readout) == stage && !convolutions {
                let gradient = self.sum(readout, Part::Gradient);
                self.push(Action::Seed, vec![], vec![gradient]);
            }
        }
        for feature in self.folded.in_stage(stage).rev() {
            if matches!(self.folded.program.graph[feature].operation, Operation::Convolution(_)) == convolutions {
                self.backward(feature);
            }
        }
    }

    /// Passes a feature's complete gradient on to its inputs.
    fn backward(&mut self, feature: Feature) {
        let (program, gradient) = (self.folded.program, self.arrays[&(feature, Part::Gradient)]);
        match program.graph[feature].operation {
            Operation::One | Operation::Condition { .. } => {}
            Operation::Sum(ref inputs) => {
                for &input in inputs {
                    self.push_to((input, Part::Gradient), vec![gradient], Action::Copy);
                }
            }
            Operation::Linear(_) => {
                if let Some((map, _)) = self.folded.absorbed(feature) {
                    self.arrays.insert((map.input, Part::Gradient), gradient);
                }
                for map in self.unabsorbed(feature) {
                    if self.folded.stage(map.input) > 0 {
                        let transposed = LinearMap::new(program, &map.products, true);
                        self.push_to((map.input, Part::Gradient), vec![gradient], |store| {
                            Action::Linear(transposed, store)
                        });
                    }
                }
            }
            Operation::Convolution(ref path) if self.folded.stage(path.input) == 0 => {
                let ones = self.arrays.get(&(feature, Part::Ones)).copied();
                let reads = vec![ones.unwrap_or_else(|| self.value(path.input)), gradient];
                self.push(Action::ConvolveToEdges(self.convolutions.path(feature)), reads, vec![]);
            }
            Operation::Convolution(ref path) => {
                let (action, members) = match self.convolutions.kernel(feature) {
                    Kernel::Path(path) => (Action::ConvolveBackward(path.clone()), &[feature][..]),
                    Kernel::Bundle(bundle, members) if members[0] == feature => {
                        (Action::BundleBackward(bundle.clone()), &members[..])
                    }
                    Kernel::Bundle(..) => return,
                };
                let mut reads = vec![self.value(path.input)];
                reads.extend(members.iter().map(|&member| self.arrays[&(member, Part::Gradient)]));
                let writes = vec![self.sum(path.input, Part::Gradient)];
                self.push(action, reads, writes);
            }
            Operation::Polynomial { ref inputs, .. } => {
                let reads = [gradient].into_iter().chain(inputs.iter().map(|&input| self.value(input))).collect();
                let writes = inputs.iter().map(|&input| self.sum(input, Part::Gradient)).collect();
                self.push(Action::PolynomialBackward(self.polynomials[&feature].clone()), reads, writes);
            }
            Operation::Activation { input, .. } => {
                let reads = vec![gradient, self.arrays[&(feature, Part::Slope)]];
                self.push_to((input, Part::Gradient), reads, Action::Multiply);
            }
            Operation::Gate { input, gates } => {
                let [x, factors] = [input, gates].map(|input| self.value(input));
                self.push_to((input, Part::Gradient), vec![gradient, factors], Action::Multiply);
                let writes = vec![self.sum(gates, Part::Gradient)];
                self.push(Action::Contract, vec![gradient, x], writes);
            }
            Operation::Normalise { input, density, offset } => {
                let ([y, divisor], offset) =
                    ([feature, density].map(|feature| self.value(feature)), T::from_f64(offset));
                let writes = vec![self.sum(density, Part::Gradient)];
                self.push(Action::DensityBackward(offset), vec![gradient, y, divisor], writes);
                // In this order, the input's gradient can take the slot of y.
                self.push_to((input, Part::Gradient), vec![gradient, divisor], |store| {
                    Action::Normalise(offset, store)
                });
            }
        }
    }
}
