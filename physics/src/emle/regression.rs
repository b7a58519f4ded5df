//! From positions to each atom's properties, and back from the gradients by those, in tiles of atoms of one element.

use mlipd_atoms::vector::{Vector, add, dot, scale, subtract};
use mlipd_fused::cpu::descriptor::Environment;
use mlipd_fused::cpu::{InstructionSet, padded};
use mlipd_models::emle::COMPONENTS;

use super::Gradient;
use super::dense::Team;
use super::descriptor::Centre;
use super::model::{Model, Properties, Regression};
use crate::terms::{Context, TermError};

/// Enough rows that arithmetic hides the fetching of the references.
const TILE_ROWS: usize = 18;

/// About what an atom of a molecule takes in one direction.
const ATOM_NANOSECONDS: f64 = 15_000.0;

/// A bonded atom's descriptor is longer than this. Scaling a shorter one to unit length would magnify the rounding of
/// a model in float32, so it is computed again.
const FAINT: f64 = 0.03;

/// What the way back needs.
pub(super) struct Regressions<'a> {
    tiles: Vec<Tile<'a>>,
    /// For each atom.
    pub properties: Vec<Properties>,
    pub cores: Vec<f64>,
}

struct Tile<'a> {
    model: &'a Model,
    regression: &'a Regression,
    centres: Vec<Centre>,
    rows: Vec<Row>,
    /// `[row][component]`, padded: the descriptors, scaled to unit length and then masked.
    inputs: Vec<f64>,
    /// `[row][reference]`, padded.
    overlaps: Vec<f64>,
    /// By each edge of each row, for each part of the energy in turn.
    gradients: Vec<Vector>,
}

struct Row {
    environment: Environment,
    descriptor: Vec<f64>,
    /// One over its length.
    inverse: f64,
}

impl<'a> Regressions<'a> {
    /// `shared` are the descriptors, if the model has computed them.
    pub fn new(model: &'a Model, context: &Context, shared: Option<&[f64]>, team: Team) -> Result<Self, TermError> {
        let (numbers, mut tiles) = (context.system.structure.numbers(), Vec::new());
        let centres = (0..numbers.len()).map(|atom| Centre::new(context, atom));
        let mut centres = centres.collect::<Result<Vec<_>, _>>()?;
        for (&number, regression) in model.elements().iter().zip(&model.regressions) {
            let mut own: Vec<_> = centres.extract_if(.., |centre| numbers[centre.atom] == number).collect();
            while !own.is_empty() {
                let centres = own.split_off(own.len() - own.len().div_ceil(own.len().div_ceil(TILE_ROWS)));
                let (rows, inputs, overlaps, gradients) = Default::default();
                tiles.push(Tile { model, regression, centres, rows, inputs, overlaps, gradients });
            }
        }
        let nanoseconds = numbers.len() as f64 * ATOM_NANOSECONDS;
        team.share(nanoseconds, tiles.iter_mut(), |tile| tile.forward(context, shared));
        let (mut properties, mut cores) = (vec![[0.0; 3]; numbers.len()], vec![0.0; numbers.len()]);
        for tile @ Tile { regression, .. } in &tiles {
            for (centre, overlaps) in tile.centres.iter().zip(tile.overlaps.chunks(tile.references())) {
                let terms =
                    regression.coefficients.iter().zip(overlaps).map(|(&each, overlap)| scale(each, overlap * overlap));
                (properties[centre.atom], cores[centre.atom]) = (terms.fold(regression.means, add), regression.core);
            }
        }
        Ok(Self { tiles, properties, cores })
    }

    /// For each part of the energy, adds the paths through the properties to the gradients by the positions.
    pub fn backward(&mut self, team: Team, parts: &mut [Vec<Gradient>]) {
        let nanoseconds = (self.cores.len() * parts.len()) as f64 * ATOM_NANOSECONDS;
        team.share(nanoseconds, self.tiles.iter_mut(), |tile| tile.backward(team.isa, parts));
        for tile in &self.tiles {
            let mut gradients = tile.gradients.iter();
            for part in &mut *parts {
                let edges = tile.centres.iter().flat_map(|from| from.neighbours.iter().map(|&to| (from.atom, to)));
                for ((from, to), &gradient) in edges.zip(&mut gradients) {
                    part[from].position = subtract(part[from].position, gradient);
                    part[to].position = add(part[to].position, gradient);
                }
            }
        }
    }
}

fn length(descriptor: &[f64]) -> f64 {
    let mut sums = [0.0; 8];
    for values in descriptor.as_chunks::<8>().0 {
        (0..8).for_each(|lane| sums[lane] += values[lane] * values[lane]);
    }
    sums.iter().sum::<f64>().sqrt()
}

impl Tile<'_> {
    /// With the padding.
    fn references(&self) -> usize {
        padded::<f64>(self.regression.coefficients.len())
    }

    fn forward(&mut self, context: &Context, shared: Option<&[f64]>) {
        let (model, width) = (self.model, padded::<f64>(self.model.components.len()));
        self.inputs = vec![0.0; self.centres.len() * width];
        for (centre, input) in self.centres.iter().zip(self.inputs.chunks_mut(width)) {
            let environment = centre.environment(&model.descriptor, &context.system.structure);
            let shared = shared.map(|all| &all[centre.atom * COMPONENTS..][..COMPONENTS]);
            let descriptor = shared.filter(|shared| length(shared) > FAINT).map(<[f64]>::to_vec).unwrap_or_else(|| {
                let mut descriptor = vec![0.0; COMPONENTS];
                model.descriptor.forward(context.isa, &environment, &model.layout, &mut descriptor);
                descriptor
            });
            let inverse = length(&descriptor).recip();
            input.iter_mut().zip(&model.components).for_each(|(input, &at)| *input = descriptor[at] * inverse);
            self.rows.push(Row { environment, descriptor, inverse });
        }
        self.overlaps = self.regression.references.forward(context.isa, &self.inputs);
    }

    fn backward(&mut self, isa: InstructionSet, parts: &[Vec<Gradient>]) {
        let (model, references, width) = (self.model, self.references(), padded::<f64>(self.model.components.len()));
        let (rows, mut by_overlaps) = (self.rows.len(), vec![0.0; parts.len() * self.overlaps.len()]);
        for (index, by_overlaps) in by_overlaps.chunks_mut(references).enumerate() {
            let by = parts[index / rows][self.centres[index % rows].atom];
            let terms = self.regression.coefficients.iter().zip(&self.overlaps[index % rows * references..]);
            for (by_overlap, (&coefficients, overlap)) in by_overlaps.iter_mut().zip(terms) {
                *by_overlap = 2.0 * overlap * dot(coefficients, [by.width, by.electronegativity, by.ratio_root]);
            }
        }
        let by_inputs = self.regression.references.backward(isa, &self.inputs, &by_overlaps);
        let mut by_descriptor = [0.0; COMPONENTS];
        for (index, (by_input, by_overlaps)) in by_inputs.chunks(width).zip(by_overlaps.chunks(references)).enumerate()
        {
            let (Row { environment, descriptor, inverse }, row) = (&self.rows[index % rows], index % rows);
            // What only lengthens the descriptor has no effect.
            let along: f64 = by_overlaps.iter().zip(&self.overlaps[row * references..]).map(|(a, b)| a * b).sum();
            by_descriptor.iter_mut().zip(descriptor).for_each(|(by, value)| *by = -along * inverse * inverse * value);
            model.components.iter().zip(by_input).for_each(|(&at, by)| by_descriptor[at] += by * inverse);
            let first = self.gradients.len();
            self.gradients.resize(first + self.centres[row].neighbours.len(), [0.0; 3]);
            model.descriptor.backward(isa, environment, &model.layout, &by_descriptor, &mut self.gradients[first..]);
        }
    }
}
