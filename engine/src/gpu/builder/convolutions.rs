//! Gathering the convolutions of one input into launches, and giving each its columns in the radial table.

use std::collections::BTreeMap;

use mlipd_fused::cpu::{Real, padded};
use mlipd_fused::gpu::{self, Pass, Path};
use mlipd_models::program::{Convolution, Feature, Operation};

use super::Builder;
use crate::radial::{Columns, Domain};

/// The most output components of a launch. With more, their sums would crowd the registers.
const COMPONENTS: usize = 32;

/// What a row of one stage's table holds.
#[derive(Default)]
pub(in crate::gpu) struct Layer {
    pub columns: Vec<Columns>,
    pub width: usize,
}

impl Layer {
    /// The layers of a batch's directory: each a table, and whether an edge finds there the piece of its reverse.
    /// After the first layer, an atom goes backward through the messages that it sent.
    pub fn views(layers: usize, directed: bool) -> Vec<(usize, bool)> {
        let reversed = (1..layers).filter(|_| directed).map(|layer| (layer, true));
        (0..layers).map(|layer| (layer, false)).chain(reversed).collect()
    }
}

impl<T: Real> Builder<'_, T> {
    /// Takes the convolutions of a stage forward or backward. Stage 0 has none.
    pub(super) fn convolve(&mut self, stage: usize, backward: bool) {
        let (folded, mut layer) = (self.folded, Layer::default());
        let mut groups = BTreeMap::<Feature, Vec<Vec<Path>>>::new();
        for feature in folded.in_stage(stage) {
            let Operation::Convolution(path) = &folded.program.graph[feature].operation else { continue };
            let output = if backward { self.gradient(feature) } else { self.values[&feature] };
            let (launches, column) = (groups.entry(path.input).or_default(), layer.width);
            let (outputs, in_row) = (path.column..path.column + output.channels, column..column + output.channels);
            layer.columns.push(Columns { network: path.network, outputs, in_row, scale: 1.0, mixing: None });
            layer.width += padded::<T>(output.channels);
            let path = Path { harmonic: path.harmonic, coupling: entries(path, output.components), column, output };
            let held = |paths: &[Path]| paths.iter().map(|path| path.output.components).sum::<usize>();
            match launches.last_mut() {
                Some(paths) if held(paths) + output.components <= COMPONENTS => paths.push(path),
                _ => launches.push(vec![path]),
            }
        }
        for (input, paths) in
            groups.into_iter().flat_map(|(input, all)| all.into_iter().map(move |paths| (input, paths)))
        {
            let gradient = self.gradient(input);
            let pass = match backward {
                false => Pass::Forward,
                true if folded.stage(input) == 0 => Pass::ToEdges,
                true => Pass::Backward { gradient, add: self.adds(gradient) },
            };
            let views = Layer::views(folded.last_stage(), Domain::is_directed(folded.program));
            let own = |view: &(usize, bool)| view.0 == stage - 1 && (!view.1 || matches!(pass, Pass::Backward { .. }));
            let (view, input) = (views.iter().rposition(own).expect("each layer has a view"), self.values[&input]);
            let spec = gpu::Convolution { layer: view, layers: views.len(), columns: layer.width, input, paths, pass };
            self.push(gpu::Operation::Convolution(spec), vec![]);
        }
        if stage > 0 && !backward {
            self.layers.push(layer);
        }
    }
}

/// The constants of a coupling that are not zero, with their indices.
fn entries(path: &Convolution, outputs: usize) -> Vec<([usize; 3], f64)> {
    let harmonics = 2 * path.harmonic + 1;
    let indices = (0..).map(|n| [n / (harmonics * outputs), n / outputs % harmonics, n % outputs]);
    indices.zip(path.coupling.iter().copied()).filter(|&(_, value)| value != 0.0).collect()
}
