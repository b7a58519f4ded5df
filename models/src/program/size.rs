//! Bounds on a program's size, which keep a small hostile file from claiming an executor's memory or time.
//!
//! Each is several times what a published model needs.

use std::collections::BTreeSet;

use super::{Graph, Operation, Program, Weights};
use crate::{ImportError, Result};

/// Of message passing, or of one dense network.
pub(crate) const MAX_LAYERS: usize = 64;
pub(crate) const MAX_DEGREE: usize = 12;
const MAX_HEADS: usize = 256;
const MAX_BASIS: usize = 1024;
const MAX_NODES: usize = 10_000;
/// Operations in one chain. An executor may recurse along it.
const MAX_DEPTH: usize = 1024;
const MAX_FACTORS: usize = 12;
/// The entries of all matrices, for all kinds, as a multiple of the parameters that they are views of.
const MAX_REUSE: usize = 4;
const MAX_CHANNELS: usize = 1 << 16;
/// The numbers in all features of one atom.
const MAX_WIDTH: usize = 1 << 23;
/// Of all polynomials, for one kind of atom.
const MAX_COEFFICIENTS: usize = 1 << 26;
/// An executor may multiply out every chain of linear maps, and their number can double with each layer.
const MAX_CHAINS: usize = 100_000;

pub(crate) fn at_most(limit: usize, found: usize, what: &str) -> Result<usize> {
    if found <= limit {
        Ok(found)
    } else {
        Err(ImportError::TooLarge(format!("it has {found} {what}, and the limit is {limit}")))
    }
}

impl Graph {
    /// For an importer to call after each layer, so that it stops early.
    pub(crate) fn check_length(&self) -> Result<()> {
        at_most(MAX_NODES, self.nodes.len(), "operations or more").map(drop)
    }
}

impl Program {
    pub(crate) fn check_size(&self) -> Result<()> {
        self.graph.check_length()?;
        at_most(MAX_HEADS, self.heads.len(), "heads")?;
        at_most(MAX_HEADS, self.properties.len(), "properties")?;
        at_most(MAX_BASIS, self.basis.basis.count(), "radial basis functions")?;
        at_most(2 * MAX_LAYERS, self.graph.networks.len(), "radial networks")?;
        for network in &self.graph.networks {
            at_most(MAX_LAYERS, network.layers.len(), "layers in a radial network")?;
            for layer in &network.layers {
                at_most(MAX_CHANNELS, layer.weights.columns, "outputs in one layer of a radial network")?;
            }
        }
        self.check_depth()?;
        self.check_reuse()?;
        let (mut width, mut coefficients) = (0, 0);
        // For each node, the chains of linear maps that end in it.
        let (mut chains, mut all_chains) = (Vec::<usize>::new(), 0);
        for node in &self.graph.nodes {
            width += node.components() * at_most(MAX_CHANNELS, node.channels, "channels in one feature")?;
            let mut own = 0;
            match &node.operation {
                Operation::Linear(terms) => own = terms.iter().map(|term| chains[term.input.0].max(1)).sum(),
                Operation::Polynomial { orders, .. } => {
                    let terms = orders.iter().flat_map(|order| &order.terms);
                    let monomials: BTreeSet<_> = terms.map(|term| (term.component, &term.factors)).collect();
                    let degrees = monomials.iter().map(|(_, factors)| factors.len());
                    at_most(MAX_FACTORS, degrees.max().unwrap_or(0), "factors in one term of a polynomial")?;
                    coefficients += monomials.len() * node.channels;
                }
                _ => {}
            }
            chains.push(own);
            all_chains = at_most(MAX_CHAINS, all_chains + own, "chains of linear maps or more")?;
        }
        at_most(MAX_WIDTH, width, "numbers in the features of one atom")?;
        at_most(MAX_COEFFICIENTS, coefficients, "coefficients in its polynomials").map(drop)
    }

    fn check_depth(&self) -> Result<()> {
        // For each node, the most operations on a way to it, and the most convolutions.
        let mut depths = Vec::<[usize; 2]>::new();
        for node in &self.graph.nodes {
            let inputs = node.operation.inputs();
            let [all, layers] =
                [0, 1].map(|which| inputs.iter().map(|input| depths[input.0][which]).max().unwrap_or(0));
            let layers = layers + usize::from(matches!(node.operation, Operation::Convolution(_)));
            depths.push([
                at_most(MAX_DEPTH, all + 1, "operations in a row or more")?,
                at_most(MAX_LAYERS, layers, "layers or more")?,
            ]);
        }
        Ok(())
    }

    fn check_reuse(&self) -> Result<()> {
        let entries = |Weights { strides, rows, columns, .. }: Weights| {
            let heads = if strides.head > 0 { self.heads.len() } else { 1 };
            rows * columns * heads * if strides.element > 0 { self.elements.len() } else { 1 }
        };
        let stored: usize = self.graph.parameters.iter().map(|parameter| parameter.values.len()).sum();
        let viewed = self.graph.weights().map(entries).fold(0, usize::saturating_add);
        at_most(MAX_REUSE * stored + MAX_CHANNELS, viewed, "entries in its matrices").map(drop)
    }
}
