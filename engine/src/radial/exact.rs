//! The radial networks themselves, with their derivatives, in float64.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use mlipd_kernels::cpu::{InstructionSet, Matrix, Store, padded};
use mlipd_models::Program;
use mlipd_models::program::{Activation, Kind};

use super::basis;

/// Some outputs of one network, and where they go in a row of a table.
#[derive(Debug, Clone)]
pub(crate) struct Columns {
    pub network: usize,
    pub outputs: Range<usize>,
    pub first: usize,
}

impl Columns {
    pub(super) fn in_row(&self) -> Range<usize> {
        self.first..self.first + self.outputs.len()
    }
}

#[derive(Debug)]
struct Layer {
    matrix: Matrix<f64>,
    outputs: usize,
    activation: Option<Activation>,
}

/// The functions of the distance that one table holds.
#[derive(Debug)]
pub(crate) struct Functions {
    program: Arc<Program>,
    isa: InstructionSet,
    networks: BTreeMap<usize, Vec<Layer>>,
    pub(super) columns: Vec<Columns>,
    pub(super) width: usize,
}

impl Functions {
    /// Rows are `width` long, and zero outside `columns`.
    pub fn new(program: &Arc<Program>, isa: InstructionSet, columns: Vec<Columns>, width: usize) -> Self {
        let mut networks = BTreeMap::new();
        for block in &columns {
            networks.entry(block.network).or_insert_with(|| {
                let layers = program.graph.networks[block.network].iter().map(|layer| {
                    let (values, outputs) =
                        (program.graph.matrix(&layer.weights, Kind::default()), layer.weights.columns);
                    let matrix = Matrix::new(layer.weights.rows, outputs, |i, o| values[i * outputs + o]);
                    Layer { matrix, outputs, activation: layer.activation }
                });
                layers.collect()
            });
        }
        Self { program: program.clone(), isa, networks, columns, width }
    }

    pub(super) fn cutoff(&self) -> f64 {
        self.program.cutoff
    }

    /// For each distance, a row of values and then a row of their derivatives.
    pub(super) fn evaluate(&self, radii: f64, distances: &[f64]) -> Vec<f64> {
        let (rows, stride) = (2 * distances.len(), padded::<f64>(self.program.basis.basis.count()));
        let mut input = vec![0.0; rows * stride];
        for (&distance, pair) in distances.iter().zip(input.chunks_mut(2 * stride)) {
            for (index, function) in basis::evaluate(&self.program, radii, distance).into_iter().enumerate() {
                (pair[index], pair[stride + index]) = (function.value, function.slope);
            }
        }
        let mut result = vec![0.0; rows * self.width];
        for (&network, layers) in &self.networks {
            let output = layers.iter().fold(input.clone(), |input, layer| layer.apply(self.isa, &input, rows));
            for (from, to) in output.chunks(output.len() / rows).zip(result.chunks_mut(self.width)) {
                for block in self.columns.iter().filter(|block| block.network == network) {
                    to[block.in_row()].copy_from_slice(&from[block.outputs.clone()]);
                }
            }
        }
        result
    }
}

impl Layer {
    fn apply(&self, isa: InstructionSet, input: &[f64], rows: usize) -> Vec<f64> {
        let stride = padded::<f64>(self.outputs);
        let mut output = vec![0.0; rows * stride];
        self.matrix.apply(isa, input, &mut output, Store::Overwrite);
        if let Some(activation) = self.activation {
            for (values, slopes) in output.chunks_mut(2 * stride).map(|pair| pair.split_at_mut(stride)) {
                for (value, slope) in values.iter_mut().zip(slopes).take(self.outputs) {
                    let (result, derivative) = activation.evaluate(*value);
                    (*value, *slope) = (result, derivative * *slope);
                }
            }
        }
        output
    }
}
