//! Turning a program into phases of steps, forward and then backward.
//!
//! A feature's stage is the number of convolutions on the longest way to it. Each stage is a forward phase.
//! The last goes straight on with its own backward steps, and each later phase takes one stage's convolutions
//! backward and then the rest of the stage before.

use std::collections::BTreeMap;
use std::sync::Arc;

use mlipd_kernels::cpu::{Coupling, Harmonics, InstructionSet, Pass, Path, Real, Store, padded};
use mlipd_models::Program;
use mlipd_models::program::{Feature, Operation};

use super::slots::Slots;
use super::step::{Action, Step};
use crate::fold::{Folded, Map};
use crate::per_kind::{LinearMap, Polynomial};
use crate::radial::{Columns, Domain, Functions, Mixing, Table};

pub(super) struct Plan<T> {
    pub program: Arc<Program>,
    pub isa: InstructionSet,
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
    pub fn new(program: Arc<Program>, isa: InstructionSet, tolerance: f64) -> Self {
        let mut builder = Builder::new(Folded::new(&program));
        let domain = Arc::new(Domain::new(&program, tolerance / 4.0));
        let last = builder.stages.iter().copied().max().unwrap_or(0);
        let mut layers = Vec::new();
        for stage in 1..=last {
            let (columns, width, degree) = builder.paths(stage);
            let table = Table::new(Functions::new(&program, isa, columns, width), domain.clone(), tolerance);
            layers.push(Layer { table, harmonics: Harmonics::new(degree) });
        }
        let mut phases = Vec::new();
        let mut finish =
            |builder: &mut Builder<T>, layer| phases.push(Phase { layer, steps: std::mem::take(&mut builder.steps) });
        for stage in 0..=last {
            builder.forward_stage(stage);
            if stage == last {
                builder.backward_stage(stage, false);
            }
            finish(&mut builder, stage.checked_sub(1).map(|layer| (layer, Pass::Forward)));
        }
        for stage in (1..=last).rev() {
            builder.backward_stage(stage, true);
            builder.backward_stage(stage - 1, false);
            finish(&mut builder, Some((stage - 1, Pass::Backward)));
        }
        let slots = Slots::assign(&mut phases, &builder.widths);
        Self { program, isa, domain, layers, phases, slots }
    }
}

/// Which of a feature's arrays.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Value,
    Slope,
    Gradient,
    /// The input of a convolution whose table has absorbed the real one.
    Ones,
}

struct Builder<'a, T> {
    folded: Folded<'a>,
    stages: Vec<usize>,
    paths: BTreeMap<Feature, Path<T>>,
    /// Convolutions whose table holds the map that follows, each with that map's output, whose arrays it shares.
    absorbing: BTreeMap<Feature, Feature>,
    polynomials: BTreeMap<Feature, Arc<Polynomial<T>>>,
    /// The arrays that some step has written, as indices into `widths`.
    arrays: BTreeMap<(Feature, Part), usize>,
    widths: Vec<usize>,
    steps: Vec<Step<T>>,
}

impl<'a, T: Real> Builder<'a, T> {
    fn new(folded: Folded<'a>) -> Self {
        let graph = &folded.program.graph;
        let mut stages = vec![0; graph.nodes.len()];
        for feature in folded.features() {
            let convolves = matches!(graph[feature].operation, Operation::Convolution(_));
            let latest = folded.inputs(feature).iter().map(|input| stages[input.0]).max();
            stages[feature.0] = latest.unwrap_or(0) + usize::from(convolves);
        }
        let (paths, polynomials, arrays) = Default::default();
        let absorbing = folded.features().filter_map(|user| Some((folded.absorbed(user)?.0.input, user))).collect();
        Self { folded, stages, paths, absorbing, polynomials, arrays, widths: Vec::new(), steps: Vec::new() }
    }

    fn features(&self, stage: usize) -> Vec<Feature> {
        self.folded.features().filter(|feature| self.stages[feature.0] == stage).collect()
    }

    /// Makes the paths of a stage, and returns the columns and width of its table, and its largest harmonic.
    fn paths(&mut self, stage: usize) -> (Vec<Columns>, usize, usize) {
        let graph = &self.folded.program.graph;
        let (mut columns, mut first, mut degree) = (Vec::new(), 0, 0);
        for feature in self.features(stage) {
            let node = &graph[feature];
            let Operation::Convolution(path) = &node.operation else { continue };
            let coupling = Coupling::new([graph[path.input].degree, path.harmonic, node.degree], &path.coupling);
            let user = self.absorbing.get(&feature).copied();
            let mixing = user.and_then(|user| self.folded.absorbed(user)).map(|(map, embedding)| {
                let [map, embedding] =
                    [map, embedding].map(|map| LinearMap::new(self.folded.program, &map.products, false));
                Mixing { embedding, map }
            });
            let channels = graph[user.unwrap_or(feature)].channels;
            self.paths.insert(feature, Path { coupling, width: padded::<T>(channels), column: first });
            let (outputs, in_row) = (path.column..path.column + node.channels, first..first + channels);
            columns.push(Columns { network: path.network, outputs, in_row, mixing });
            first += padded::<T>(channels);
            degree = degree.max(path.harmonic);
        }
        (columns, first, degree)
    }

    fn unabsorbed(&self, feature: Feature) -> Vec<Map> {
        self.folded.maps(feature).iter().filter(|map| !self.absorbing.contains_key(&map.input)).cloned().collect()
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

    fn forward_stage(&mut self, stage: usize) {
        if stage == 0 {
            for (feature, width) in
                self.absorbing.keys().map(|&feature| (feature, self.paths[&feature].width)).collect::<Vec<_>>()
            {
                self.arrays.insert((feature, Part::Ones), self.widths.len());
                self.push(Action::Fill(T::one()), vec![], vec![self.widths.len()]);
                self.widths.push(width);
            }
        }
        // Asking for the last features first computes each value just before it is used.
        for feature in self.features(stage).into_iter().rev() {
            self.value(feature);
        }
        for &readout in &self.folded.program.readouts {
            if self.stages[readout.0] == stage {
                let value = self.value(readout);
                self.push(Action::Readout, vec![value], vec![]);
            }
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
                    self.push(Action::Convolve(self.paths[&convolution].clone()), vec![ones], vec![array]);
                }
                for map in self.unabsorbed(feature) {
                    let (input, map) = (self.value(map.input), LinearMap::new(program, &map.products, false));
                    self.push_to((feature, Part::Value), vec![input], |store| Action::Linear(map, store));
                }
                return self.sum(feature, Part::Value);
            }
            Operation::One => Action::One,
            Operation::Convolution(_) => Action::Convolve(self.paths[&feature].clone()),
            Operation::Polynomial { inputs, orders } => {
                let polynomial = Arc::new(Polynomial::new(program, feature, inputs, orders));
                self.polynomials.insert(feature, polynomial.clone());
                Action::Polynomial(polynomial)
            }
            Operation::Activation { activation, .. } => Action::Activate(*activation),
            Operation::Gate { .. } => Action::Multiply(Store::Overwrite),
            Operation::Normalise { .. } => Action::Normalise(Store::Overwrite),
        };
        let reads = self.folded.inputs(feature).into_iter().map(|input| self.value(input)).collect();
        let array = self.target(feature, Part::Value).0;
        let slopes = matches!(action, Action::Activate(_)).then(|| self.target(feature, Part::Slope).0);
        self.push(action, reads, [array].into_iter().chain(slopes).collect());
        array
    }

    /// Takes either the convolutions of a stage backward, or the rest. Stage 0 does not depend on positions.
    fn backward_stage(&mut self, stage: usize, convolutions: bool) {
        if stage == 0 {
            return;
        }
        for &readout in &self.folded.program.readouts {
            if self.stages[readout.0] == stage && !convolutions {
                let gradient = self.sum(readout, Part::Gradient);
                self.push(Action::Seed, vec![], vec![gradient]);
            }
        }
        for feature in self.features(stage).into_iter().rev() {
            if self.paths.contains_key(&feature) == convolutions {
                self.backward(feature);
            }
        }
    }

    /// Passes a feature's complete gradient on to its inputs.
    fn backward(&mut self, feature: Feature) {
        let (program, gradient) = (self.folded.program, self.arrays[&(feature, Part::Gradient)]);
        match program.graph[feature].operation {
            Operation::One => {}
            Operation::Linear(_) => {
                if let Some((map, _)) = self.folded.absorbed(feature) {
                    self.arrays.insert((map.input, Part::Gradient), gradient);
                }
                for map in self.unabsorbed(feature) {
                    if self.stages[map.input.0] > 0 {
                        let transposed = LinearMap::new(program, &map.products, true);
                        self.push_to((map.input, Part::Gradient), vec![gradient], |store| {
                            Action::Linear(transposed, store)
                        });
                    }
                }
            }
            Operation::Convolution(ref path) if self.stages[path.input.0] == 0 => {
                let ones = self.arrays.get(&(feature, Part::Ones)).copied();
                let reads = vec![ones.unwrap_or_else(|| self.value(path.input)), gradient];
                self.push(Action::ConvolveToEdges(self.paths[&feature].clone()), reads, vec![]);
            }
            Operation::Convolution(ref path) => {
                let (reads, writes) =
                    (vec![self.value(path.input), gradient], vec![self.sum(path.input, Part::Gradient)]);
                self.push(Action::ConvolveBackward(self.paths[&feature].clone()), reads, writes);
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
            Operation::Normalise { input, density } => {
                let [y, divisor] = [feature, density].map(|feature| self.value(feature));
                self.push_to((input, Part::Gradient), vec![gradient, divisor], Action::Normalise);
                let writes = vec![self.sum(density, Part::Gradient)];
                self.push(Action::DensityBackward, vec![gradient, y, divisor], writes);
            }
        }
    }
}
