//! A radial network in float64. Its rows come in pairs: values, and then their derivatives by the distance.

use mlipd_fused::cpu::{InstructionSet, Matrix, Store, padded};
use mlipd_models::Program;
use mlipd_models::program::{Activation, Kind, RadialLayer, Weights};

#[derive(Debug)]
pub(super) struct Network {
    layers: Vec<Layer>,
    /// For the centre and the neighbour, if it reads them: their embedding, and its part of the first layer.
    ends: Vec<(Weights, Matrix<f64>)>,
}

#[derive(Debug)]
struct Layer {
    matrix: Matrix<f64>,
    /// One for each output.
    bias: Vec<f64>,
    norm: Option<Norm>,
    activation: Option<Activation>,
}

#[derive(Debug)]
struct Norm {
    gain: Vec<f64>,
    bias: Vec<f64>,
    epsilon: f64,
}

impl Network {
    pub fn new(program: &Program, isa: InstructionSet, index: usize) -> Self {
        let (network, read) =
            (&program.graph.networks[index], |weights| program.graph.matrix(&weights, Kind::default()));
        let matrix = |weights: Weights| {
            let values = read(weights);
            Matrix::new(isa, [weights.rows, weights.columns], |row, column| values[row * weights.columns + column])
        };
        let layer = |&RadialLayer { weights, bias, norm, activation }| Layer {
            matrix: matrix(weights),
            bias: bias.map_or_else(|| vec![0.0; weights.columns], read),
            norm: norm.map(|norm| Norm { gain: read(norm.gain), bias: read(norm.bias), epsilon: norm.epsilon }),
            activation,
        };
        let ends = network.ends.iter().flatten().map(|end| (end.embedding, matrix(end.weights)));
        Self { layers: network.layers.iter().map(layer).collect(), ends: ends.collect() }
    }

    /// Takes padded `rows` of the basis to padded rows of outputs.
    pub fn evaluate(&self, program: &Program, kinds: [Kind; 2], basis: &[f64], rows: usize) -> Vec<f64> {
        let mut bias = self.layers[0].bias.clone();
        bias.resize(padded::<f64>(bias.len()), 0.0);
        for ((embedding, matrix), kind) in self.ends.iter().zip(kinds) {
            let mut features = program.graph.matrix(embedding, Kind { head: 0, ..kind });
            features.resize(padded::<f64>(features.len()), 0.0);
            matrix.apply(&features, &mut bias, Store::Add);
        }
        let first = self.layers[0].apply(basis, &bias, rows);
        self.layers[1..].iter().fold(first, |input, layer| layer.apply(&input, &layer.bias, rows))
    }
}

impl Layer {
    fn apply(&self, input: &[f64], bias: &[f64], rows: usize) -> Vec<f64> {
        let (outputs, stride) = (self.bias.len(), padded::<f64>(self.bias.len()));
        let mut output = vec![0.0; rows * stride];
        self.matrix.apply(input, &mut output, Store::Overwrite);
        for (values, slopes) in output.chunks_mut(2 * stride).map(|pair| pair.split_at_mut(stride)) {
            let (values, slopes) = (&mut values[..outputs], &mut slopes[..outputs]);
            values.iter_mut().zip(bias).for_each(|(value, bias)| *value += bias);
            if let Some(norm) = &self.norm {
                norm.apply(values, slopes);
            }
            if let Some(activation) = self.activation {
                for (value, slope) in values.iter_mut().zip(slopes) {
                    let (result, derivative) = activation.evaluate(*value);
                    (*value, *slope) = (result, derivative * *slope);
                }
            }
        }
        output
    }
}

impl Norm {
    fn apply(&self, values: &mut [f64], slopes: &mut [f64]) {
        let count = values.len() as f64;
        for part in [&mut *values, &mut *slopes] {
            let mean = part.iter().sum::<f64>() / count;
            part.iter_mut().for_each(|x| *x -= mean);
        }
        let overlap = |other: &[f64]| values.iter().zip(other).map(|(a, b)| a * b).sum::<f64>() / count;
        let variance = overlap(values) + self.epsilon;
        let (inverse, growth) = (variance.sqrt().recip(), overlap(slopes) / variance);
        for ((value, slope), (gain, bias)) in values.iter_mut().zip(slopes).zip(self.gain.iter().zip(&self.bias)) {
            (*value, *slope) = (gain * inverse * *value + bias, gain * inverse * (*slope - growth * *value));
        }
    }
}
