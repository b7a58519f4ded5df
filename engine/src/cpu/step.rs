//! The steps that a tile goes through.

use std::ops::Range;
use std::sync::Arc;

use mlipd_atoms::Condition;
use mlipd_fused::cpu::{
    Activated, Bundle, Edges, InstructionSet, Path, Real, Store, elementwise, padded, sigmoid, silu,
};
use mlipd_models::Program;
use mlipd_models::program::{Activation, Function};

use super::arrays::Arrays;
use crate::per_kind::{LinearMap, Polynomial};
use crate::rows::{Rows, Run};

#[derive(Debug)]
pub(super) struct Step<T> {
    pub action: Action<T>,
    pub reads: Vec<usize>,
    pub writes: Vec<usize>,
}

/// Each is given as `reads → writes`, where `+` marks what is added to and g is the energy's gradient.
#[derive(Debug)]
pub(super) enum Action<T> {
    /// `→ y`
    Fill(T),
    /// `→ y`
    One,
    /// `→ y`, one-hot from a first value, or the number itself.
    Condition(Condition, Option<i32>),
    /// `y →`, added to the atoms' results from a column on, as `[channel][component]`.
    Export { column: usize, channels: usize },
    /// `x → x`
    Copy(Store),
    /// `→ +g(y)` of a readout, which is the program's scale.
    Seed,
    /// `x → y`
    Linear(LinearMap<T>, Store),
    /// `x of all atoms → y`
    Convolve(Path<T>),
    /// `x, g(y) of all atoms → +g(x)`, and into the edges' gradients.
    ConvolveBackward(Path<T>),
    /// `x of all atoms, g(y) →`, into the edges' gradients.
    ConvolveToEdges(Path<T>),
    /// `x of all atoms → y…`
    Bundle(Bundle<T>),
    /// `x, g(y)… of all atoms → +g(x)`, and into the edges' gradients.
    BundleBackward(Bundle<T>),
    /// `x… → y`
    Polynomial(Arc<Polynomial<T>>),
    /// `g(y), x… → +g(x)…`
    PolynomialBackward(Arc<Polynomial<T>>),
    /// `x → y, dy/dx`
    Activate(Activation),
    /// `x, factors → y`
    Multiply(Store),
    /// `a, b → +Σₘ a b`
    Contract,
    /// `x, density → x / (offset + density)`
    Normalise(T, Store),
    /// `g(y), y, density → +g(density)`
    DensityBackward(T),
}

impl<T> Step<T> {
    /// Those of its `reads` in which it reads other tiles' rows.
    pub fn gathers(&self) -> &[usize] {
        match self.action {
            Action::Convolve(_) | Action::ConvolveToEdges(_) | Action::Bundle(_) => &self.reads[..1],
            Action::ConvolveBackward(_) | Action::BundleBackward(_) => &self.reads[1..],
            _ => &[],
        }
    }
}

/// What a step needs of its tile, besides arrays.
pub(super) struct Context<'a, T> {
    pub program: &'a Program,
    pub isa: InstructionSet,
    /// The batch's rows, and which are the tile's.
    pub all: &'a Rows<T>,
    pub rows: Range<usize>,
    pub runs: &'a [Run],
    pub edges: Option<Edges<'a, T>>,
    pub results: &'a mut [f64],
}

impl<'a, T: Real> Context<'a, T> {
    fn edges(&mut self) -> &mut Edges<'a, T> {
        self.edges.as_mut().expect("a phase with convolutions has a layer")
    }

    /// Where some of the tile's atoms lie in an array.
    fn part(&self, array: &[T], atoms: &Range<usize>) -> Range<usize> {
        let width = array.len() / self.rows.len();
        atoms.start * width..atoms.end * width
    }

    fn parts<'b>(&self, arrays: &'b Arrays<T>, which: &[usize], atoms: &Range<usize>) -> Vec<&'b [T]> {
        which.iter().map(|&array| arrays.rows(array)).map(|array| &array[self.part(array, atoms)]).collect()
    }

    fn part_mut<'b>(&self, array: &'b mut [T], atoms: &Range<usize>) -> &'b mut [T] {
        let part = self.part(array, atoms);
        &mut array[part]
    }
}

impl<T: Real> Step<T> {
    /// The `later` steps of the phase tell it what to fetch.
    pub fn run(&self, later: &[Self], context: &mut Context<T>, arrays: &mut Arrays<T>) {
        arrays.writing(&self.writes, |arrays, outputs| self.apply(later, context, arrays, outputs));
    }

    fn map(&self) -> Option<&LinearMap<T>> {
        if let Action::Linear(map, _) = &self.action { Some(map) } else { None }
    }

    fn apply(&self, later: &[Self], context: &mut Context<T>, arrays: &Arrays<T>, outputs: &mut [&mut [T]]) {
        let (program, isa, atoms, line) = (context.program, context.isa, context.rows.len(), padded::<T>(1));
        let read = |index: usize| arrays.rows(self.reads[index]);
        match &self.action {
            Action::Fill(value) => outputs[0].fill(*value),
            Action::One => {
                outputs[0].fill(T::zero());
                outputs[0].iter_mut().step_by(line).for_each(|value| *value = T::one());
            }
            &Action::Condition(condition, first) => {
                outputs[0].fill(T::zero());
                for (output, row) in outputs[0].chunks_mut(outputs[0].len() / atoms).zip(context.rows.clone()) {
                    match (first, context.all.conditions(row)[condition as usize]) {
                        (Some(first), value) => output[(value - f64::from(first)) as usize] = T::one(),
                        (None, value) => output[0] = T::from_f64(value),
                    }
                }
            }
            &Action::Export { column, channels } => {
                let (columns, width) = (context.results.len() / atoms, read(0).len() / atoms);
                let components = width / padded::<T>(channels);
                for (results, feature) in context.results.chunks_mut(columns).zip(read(0).chunks(width)) {
                    for (component, values) in feature.chunks(padded::<T>(channels)).enumerate() {
                        let sums = results[column + component..].iter_mut().step_by(components);
                        sums.zip(&values[..channels]).for_each(|(sum, value)| *sum += value.as_f64());
                    }
                }
            }
            Action::Copy(store) => elementwise::scale(isa, read(0), &[T::one()], outputs[0], *store),
            Action::Seed => {
                for run in context.runs {
                    let scale = T::from_f64(program.rescaling(run.kind).scale);
                    context.part_mut(outputs[0], &run.atoms).iter_mut().step_by(line).for_each(|value| *value += scale);
                }
            }
            Action::Linear(map, store) => {
                for runs in context.runs.chunk_by(|a, b| map.shares(a.kind, b.kind)) {
                    let atoms = runs[0].atoms.start..runs[runs.len() - 1].atoms.end;
                    let (input, output) =
                        (&read(0)[context.part(read(0), &atoms)], context.part_mut(outputs[0], &atoms));
                    let next = match context.runs.iter().find(|run| run.atoms.start == atoms.end) {
                        Some(run) => Some(map.matrix(program, isa, run.kind)),
                        None => {
                            later.iter().find_map(Self::map).map(|map| map.matrix(program, isa, context.runs[0].kind))
                        }
                    };
                    map.matrix(program, isa, runs[0].kind).apply_before(next, input, output, *store);
                }
            }
            Action::Convolve(path) => path.forward(context.edges(), arrays.whole(self.reads[0]), outputs[0]),
            Action::ConvolveBackward(path) => {
                path.backward(context.edges(), (read(0), arrays.whole(self.reads[1])), outputs[0]);
            }
            Action::ConvolveToEdges(path) => {
                path.backward_to_edges(context.edges(), (arrays.whole(self.reads[0]), read(1)))
            }
            Action::Bundle(bundle) => bundle.forward(context.edges(), arrays.whole(self.reads[0]), outputs),
            Action::BundleBackward(bundle) => {
                let given: Vec<_> = self.reads[1..].iter().map(|&array| arrays.whole(array)).collect();
                bundle.backward(context.edges(), (read(0), &given), outputs[0]);
            }
            Action::Polynomial(polynomial) => {
                for Run { kind, atoms } in context.runs {
                    let (inputs, output) =
                        (context.parts(arrays, &self.reads, atoms), context.part_mut(outputs[0], atoms));
                    polynomial.kernel.forward(isa, polynomial.coefficients(program, *kind), &inputs, output);
                }
            }
            Action::PolynomialBackward(polynomial) => {
                for Run { kind, atoms } in context.runs {
                    let given = context.parts(arrays, &self.reads, atoms);
                    let mut gradients: Vec<_> =
                        outputs.iter_mut().map(|output| context.part_mut(output, atoms)).collect();
                    let coefficients = polynomial.coefficients(program, *kind);
                    polynomial.kernel.backward(isa, coefficients, (&given[1..], given[0]), &mut gradients);
                }
            }
            Action::Activate(activation) => {
                let [values, slopes] = outputs else { unreachable!("an activation writes two arrays") };
                activate(isa, *activation, read(0), Activated { values, slopes });
            }
            Action::Multiply(store) => elementwise::multiply(isa, atoms, (read(0), read(1)), outputs[0], *store),
            Action::Contract => elementwise::contract_add(isa, atoms, (read(0), read(1)), outputs[0]),
            Action::Normalise(offset, store) => {
                let factors: Vec<T> =
                    read(1).iter().step_by(line).map(|&density| (*offset + density).recip()).collect();
                elementwise::scale(isa, read(0), &factors, outputs[0], *store);
            }
            Action::DensityBackward(offset) => {
                let overlaps = elementwise::dots(isa, atoms, read(0), read(1));
                for ((gradient, density), overlap) in
                    outputs[0].chunks_mut(line).zip(read(2).chunks(line)).zip(overlaps)
                {
                    gradient[0] -= overlap / (*offset + density[0]);
                }
            }
        }
    }
}

fn activate<T: Real>(isa: InstructionSet, activation: Activation, input: &[T], outputs: Activated<T>) {
    match activation.function {
        Function::Silu => return silu(isa, T::from_f64(activation.scale), input, outputs),
        Function::Sigmoid => return sigmoid(isa, T::from_f64(activation.scale), input, outputs),
        _ => {}
    }
    for ((x, value), slope) in input.iter().zip(outputs.values).zip(outputs.slopes) {
        let (y, derivative) = activation.evaluate(x.as_f64());
        (*value, *slope) = (T::from_f64(y), T::from_f64(derivative));
    }
}
