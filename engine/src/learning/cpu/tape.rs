//! A program as a list of arrays, each made by one of a few steps. Its radial networks become steps too, on a row for
//! each pair of atoms.

use mlipd_atoms::Condition;
use mlipd_fused::cpu::training::Convolution;
use mlipd_fused::cpu::{Real, padded};
use mlipd_models::Program;
use mlipd_models::program::{Activation, Feature, LayerNorm, Network, Operation, Weights};

use super::tables::{Source, Table};
use crate::per_kind::Polynomial;

/// What an array has a row for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rows {
    Atoms,
    Pairs,
}

/// A function of one number.
#[derive(Clone, Copy)]
pub(super) enum Curve {
    Activation(Activation),
    /// `(x + offset)^exponent`
    Power {
        offset: f64,
        exponent: f64,
    },
}

/// Its numbers index the arrays, unless they are said to be tables.
pub(super) enum Step<T> {
    One,
    Condition {
        condition: Condition,
        first: Option<i32>,
    },
    Basis,
    /// The factor of the networks' outputs.
    Envelope,
    /// Each input times its table.
    Linear(Vec<(usize, usize)>),
    Sum(Vec<usize>),
    /// Each component of the first times the second, channel by channel.
    Product([usize; 2]),
    Curve(usize, Curve),
    /// To each pair, the row of its centre (0) or its neighbour (1).
    Spread {
        input: usize,
        end: usize,
    },
    Convolution {
        input: usize,
        radial: usize,
        path: Convolution<T>,
    },
    Polynomial {
        inputs: Vec<usize>,
        table: usize,
    },
}

/// `[row][component][padded channel]`. What pads it is zero, in every plane.
pub(super) struct Array<T> {
    pub step: Step<T>,
    pub rows: Rows,
    pub components: usize,
    pub channels: usize,
    /// Whether it depends on the positions.
    pub moves: bool,
    /// Whether it depends on a parameter that is trained.
    pub learns: bool,
}

impl<T> Array<T> {
    pub fn width(&self) -> usize {
        padded::<T>(self.channels)
    }

    /// The numbers of one row.
    pub fn block(&self) -> usize {
        self.components * self.width()
    }
}

pub(super) struct Tape<T> {
    /// Each after its inputs.
    pub arrays: Vec<Array<T>>,
    pub tables: Vec<Table<T>>,
    /// The arrays of the program's readouts, and of its reference readouts.
    pub readouts: [Vec<usize>; 2],
    pub properties: Vec<usize>,
    /// Whether the two edges between two atoms have the same radial factors, and so are one pair.
    pub is_symmetric: bool,
}

impl<T: Real> Tape<T> {
    /// `sums` is empty for a parameter that is not trained.
    pub fn new(program: &Program, sums: &[Vec<f64>]) -> Self {
        let mut lowering = Lowering {
            program,
            sums,
            arrays: Vec::new(),
            tables: Vec::new(),
            features: vec![None; program.graph.nodes.len()],
            hidden: vec![None; program.graph.networks.len()],
        };
        let readouts = [&program.readouts, &program.reference_readouts];
        let readouts = readouts.map(|all| all.iter().map(|&feature| lowering.feature(feature)).collect());
        let properties = program.properties.iter().map(|property| lowering.feature(property.feature)).collect();
        let is_symmetric = program.graph.networks.iter().all(|network| network.ends.is_none());
        Self { arrays: lowering.arrays, tables: lowering.tables, readouts, properties, is_symmetric }
    }
}

struct Lowering<'a, T> {
    program: &'a Program,
    sums: &'a [Vec<f64>],
    arrays: Vec<Array<T>>,
    tables: Vec<Table<T>>,
    features: Vec<Option<usize>>,
    /// What the last layer of each network reads.
    hidden: Vec<Option<usize>>,
}

impl<T: Real> Lowering<'_, T> {
    fn push(&mut self, step: Step<T>, rows: Rows, [components, channels]: [usize; 2]) -> usize {
        let (inputs, tables): (Vec<usize>, Vec<usize>) = match &step {
            Step::One | Step::Condition { .. } | Step::Basis | Step::Envelope => Default::default(),
            Step::Linear(terms) => terms.iter().copied().unzip(),
            Step::Sum(inputs) => (inputs.clone(), Vec::new()),
            Step::Product(inputs) => (inputs.to_vec(), Vec::new()),
            &(Step::Curve(input, _) | Step::Spread { input, .. }) => (vec![input], Vec::new()),
            &Step::Convolution { input, radial, .. } => (vec![input, radial], Vec::new()),
            Step::Polynomial { inputs, table } => (inputs.clone(), vec![*table]),
        };
        let moves =
            matches!(step, Step::Basis | Step::Envelope) || inputs.iter().any(|&input| self.arrays[input].moves);
        let learns = inputs.iter().any(|&input| self.arrays[input].learns)
            || tables.iter().any(|&table| self.tables[table].is_trained);
        self.arrays.push(Array { step, rows, components, channels, moves, learns });
        self.arrays.len() - 1
    }

    fn push_like(&mut self, like: usize, step: Step<T>) -> usize {
        let Array { rows, components, channels, .. } = self.arrays[like];
        self.push(step, rows, [components, channels])
    }

    fn table(&mut self, source: Source<T>, shape: [usize; 2], views: &[Weights]) -> usize {
        self.tables.push(Table::new(source, shape, views, self.sums));
        self.tables.len() - 1
    }

    fn term(&mut self, input: usize, weights: Weights) -> (usize, usize) {
        (input, self.table(Source::Weights(weights), [weights.rows, weights.columns], &[weights]))
    }

    /// Of scalars.
    fn linear(&mut self, input: usize, weights: Weights) -> usize {
        let step = Step::Linear(vec![self.term(input, weights)]);
        self.push(step, self.arrays[input].rows, [1, weights.columns])
    }

    /// The same with constants, by row and column.
    fn fixed(&mut self, input: usize, columns: usize, entry: impl Fn(usize, usize) -> f64) -> usize {
        let rows = self.arrays[input].channels;
        let values = (0..rows * columns).map(|index| entry(index / columns, index % columns)).collect();
        let step = Step::Linear(vec![(input, self.table(Source::Fixed(values), [rows, columns], &[]))]);
        self.push(step, self.arrays[input].rows, [1, columns])
    }

    /// The same weights in every row.
    fn constant(&mut self, rows: Rows, weights: Weights) -> usize {
        let one = self.push(Step::One, rows, [1, 1]);
        self.linear(one, weights)
    }

    /// `input` times one number for each row.
    fn scaled(&mut self, input: usize, factor: usize) -> usize {
        let factors = self.fixed(factor, self.arrays[input].channels, |_, _| 1.0);
        self.push_like(input, Step::Product([input, factors]))
    }

    fn curve(&mut self, input: usize, curve: Curve) -> usize {
        self.push_like(input, Step::Curve(input, curve))
    }

    fn feature(&mut self, feature: Feature) -> usize {
        if let Some(array) = self.features[feature.0] {
            return array;
        }
        let (graph, node) = (&self.program.graph, &self.program.graph[feature]);
        let inputs: Vec<usize> = node.operation.inputs().into_iter().map(|input| self.feature(input)).collect();
        let step = match &node.operation {
            Operation::One => Step::One,
            &Operation::Condition { condition, first } => Step::Condition { condition, first },
            Operation::Sum(_) => Step::Sum(inputs),
            Operation::Linear(terms) => Step::Linear(
                inputs.into_iter().zip(terms).map(|(input, term)| self.term(input, term.weights)).collect(),
            ),
            Operation::Convolution(path) => Step::Convolution {
                input: inputs[0],
                radial: self.radial(path.network, [path.column, node.channels]),
                path: Convolution::new(
                    [graph[path.input].degree, path.harmonic, node.degree],
                    &path.coupling,
                    node.channels,
                ),
            },
            Operation::Polynomial { inputs: features, orders } => {
                let polynomial = Polynomial::new(self.program, feature, features, orders);
                let shape = [polynomial.kernel.monomials().len(), node.channels];
                Step::Polynomial {
                    inputs,
                    table: self.table(Source::Coefficients(polynomial), shape, &node.operation.weights()),
                }
            }
            &Operation::Activation { activation, .. } => Step::Curve(inputs[0], Curve::Activation(activation)),
            Operation::Gate { .. } => Step::Product([inputs[0], inputs[1]]),
            &Operation::Normalise { offset, .. } => {
                let inverse = self.curve(inputs[1], Curve::Power { offset, exponent: -1.0 });
                Step::Product([inputs[0], self.fixed(inverse, node.channels, |_, _| 1.0)])
            }
        };
        let array = self.push(step, Rows::Atoms, [node.components(), node.channels]);
        *self.features[feature.0].insert(array)
    }

    /// So many outputs of a network, from the first. Each path has an array of its own, so its channels start a vector.
    fn radial(&mut self, index: usize, columns: [usize; 2]) -> usize {
        let network = &self.program.graph.networks[index];
        let last = network.layers.len() - 1;
        let hidden = self.hidden[index].unwrap_or_else(|| {
            let basis = self.push(Step::Basis, Rows::Pairs, [1, self.program.basis.basis.count()]);
            (0..last).fold(basis, |input, layer| self.layer((network, layer), input, None))
        });
        self.hidden[index] = Some(hidden);
        let output = match network.layers[last].norm {
            None => self.layer((network, last), hidden, Some(columns)),
            Some(_) => {
                let all = self.layer((network, last), hidden, None);
                self.fixed(all, columns[1], |row, column| f64::from(row == columns[0] + column))
            }
        };
        if !self.program.basis.envelope_last {
            return output;
        }
        let envelope = self.push(Step::Envelope, Rows::Pairs, [1, 1]);
        self.scaled(output, envelope)
    }

    fn layer(&mut self, (network, index): (&Network, usize), input: usize, columns: Option<[usize; 2]>) -> usize {
        let layer = network.layers[index];
        let part = |weights: Weights| columns.map_or(weights, |[first, count]| weights.columns(first, count));
        let mut parts = vec![self.linear(input, part(layer.weights))];
        parts.extend(layer.bias.map(|bias| self.constant(Rows::Pairs, part(bias))));
        for (end, weights) in network.ends.iter().flatten().enumerate().filter(|_| index == 0) {
            let embedded = self.constant(Rows::Atoms, weights.embedding);
            let input = self.linear(embedded, part(weights.weights));
            parts.push(self.push_like(parts[0], Step::Spread { input, end }));
        }
        let sum = if let [only] = parts[..] { only } else { self.push_like(parts[0], Step::Sum(parts)) };
        let output = layer.norm.map_or(sum, |norm| self.normalised(sum, norm));
        layer.activation.map_or(output, |activation| self.curve(output, Curve::Activation(activation)))
    }

    fn normalised(&mut self, input: usize, LayerNorm { gain, bias, epsilon }: LayerNorm) -> usize {
        let count = self.arrays[input].channels;
        let centred = self.fixed(input, count, |row, column| f64::from(row == column) - 1.0 / count as f64);
        let squares = self.push_like(centred, Step::Product([centred; 2]));
        let variance = self.fixed(squares, 1, |_, _| 1.0 / count as f64);
        let inverse = self.curve(variance, Curve::Power { offset: epsilon, exponent: -0.5 });
        let (standard, [gain, bias]) =
            (self.scaled(centred, inverse), [gain, bias].map(|row| self.constant(Rows::Pairs, row)));
        let scaled = self.push_like(standard, Step::Product([standard, gain]));
        self.push_like(scaled, Step::Sum(vec![scaled, bias]))
    }
}
