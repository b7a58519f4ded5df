//! The functions that a table stands for, with their derivatives, in float64.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use mlipd_fused::cpu::{InstructionSet, Store, padded};
use mlipd_models::Program;
use mlipd_models::program::Kind;

use super::basis;
use super::domain::Piece;
use super::network::Network;
use crate::per_kind::LinearMap;

/// Some outputs of one network, and where they go in a row of a table.
#[derive(Debug, Clone)]
pub(crate) struct Columns {
    pub network: usize,
    pub outputs: Range<usize>,
    pub in_row: Range<usize>,
    /// What the outputs are multiplied by.
    pub scale: f64,
    pub mixing: Option<Arc<Mixing>>,
}

/// What surrounds a convolution whose input is an embedding. Both are linear, so the table can hold their effect.
#[derive(Debug)]
pub(crate) struct Mixing {
    /// From 1 to the neighbour's features, which multiply the outputs.
    pub embedding: LinearMap<f64>,
    /// The centre's map of those products.
    pub map: LinearMap<f64>,
}

/// The functions of the distance that one table holds.
#[derive(Debug)]
pub(crate) struct Functions {
    program: Arc<Program>,
    isa: InstructionSet,
    networks: BTreeMap<usize, Network>,
    pub(super) columns: Vec<Columns>,
    pub(super) width: usize,
}

impl Functions {
    /// Rows are `width` long, and zero outside `columns`.
    pub fn new(program: &Arc<Program>, isa: InstructionSet, columns: Vec<Columns>, width: usize) -> Self {
        let mut networks = BTreeMap::new();
        for block in &columns {
            networks.entry(block.network).or_insert_with(|| Network::new(program, isa, block.network));
        }
        Self { program: program.clone(), isa, networks, columns, width }
    }

    pub(super) fn cutoff(&self) -> f64 {
        self.program.cutoff
    }

    /// For each distance, a row of values and then a row of their derivatives.
    pub(super) fn evaluate(&self, piece: Piece, distances: &[f64]) -> Vec<f64> {
        let (rows, stride) = (2 * distances.len(), padded::<f64>(self.program.basis.basis.count()));
        let mut input = vec![0.0; rows * stride];
        for (&distance, pair) in distances.iter().zip(input.chunks_mut(2 * stride)) {
            for (index, function) in basis::evaluate(&self.program, piece.radii, distance).into_iter().enumerate() {
                (pair[index], pair[stride + index]) = (function.value, function.slope);
            }
        }
        let mut result = vec![0.0; rows * self.width];
        for (&index, network) in &self.networks {
            let output = network.evaluate(&self.program, piece.kinds, &input, rows);
            for block in self.columns.iter().filter(|block| block.network == index) {
                let own = output.chunks(output.len() / rows).map(|row| &row[block.outputs.clone()]);
                let targets = result.chunks_mut(self.width).map(|row| &mut row[block.in_row.clone()]);
                let Some(mixing) = &block.mixing else {
                    targets.zip(own).for_each(|(to, from)| to.copy_from_slice(from));
                    continue;
                };
                let mixed = self.mix(mixing, piece.kinds, own, block);
                for (to, from) in targets.zip(mixed.chunks(padded::<f64>(block.in_row.len()))) {
                    to.copy_from_slice(&from[..to.len()]);
                }
            }
        }
        for (&distance, pair) in distances.iter().zip(result.chunks_mut(2 * self.width)) {
            let ([_, envelope], (values, slopes)) =
                (basis::factors(&self.program, distance), pair.split_at_mut(self.width));
            for block in &self.columns {
                let factor = envelope * block.scale;
                for (value, slope) in values[block.in_row.clone()].iter_mut().zip(&mut slopes[block.in_row.clone()]) {
                    (*value, *slope) = (*value * factor.value, *slope * factor.value + *value * factor.slope);
                }
            }
        }
        result
    }

    /// Whether the functions depend on both kinds of a pair, and not only on its radii.
    pub(super) fn mixes(&self) -> bool {
        self.columns.iter().any(|block| block.mixing.is_some())
    }

    fn mix<'a>(
        &self,
        Mixing { embedding, map }: &Mixing,
        [centre, neighbour]: [Kind; 2],
        rows: impl ExactSizeIterator<Item = &'a [f64]>,
        block: &Columns,
    ) -> Vec<f64> {
        let (program, isa) = (&self.program, self.isa);
        let mut features = vec![0.0; padded::<f64>(block.outputs.len())];
        embedding.matrix(program, isa, neighbour).apply(&[1.0; padded::<f64>(1)], &mut features, Store::Overwrite);
        let mut products = features.repeat(rows.len());
        let mut mixed = vec![0.0; rows.len() * padded::<f64>(block.in_row.len())];
        for (products, row) in products.chunks_mut(features.len()).zip(rows) {
            products.iter_mut().zip(row).for_each(|(product, value)| *product *= value);
        }
        map.matrix(program, isa, centre).apply(&products, &mut mixed, Store::Overwrite);
        mixed
    }
}
