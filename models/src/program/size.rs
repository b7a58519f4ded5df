//! Bounds on a program's size, which keep a small hostile file from claiming an executor's memory or time.
//!
//! Each is several times what a published model needs.

use std::collections::BTreeSet;

use super::{Graph, Operation, Program};
use crate::{ImportError, Result};

/// Of message passing, or of one dense network.
pub(crate) const MAX_LAYERS: usize = 64;
pub(crate) const MAX_DEGREE: usize = 12;
const MAX_HEADS: usize = 256;
const MAX_BASIS: usize = 1024;
const MAX_NODES: usize = 10_000;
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
        at_most(MAX_BASIS, self.basis.basis.count(), "radial basis functions")?;
        for layer in self.graph.networks.iter().flat_map(|network| &network.layers) {
            at_most(MAX_CHANNELS, layer.weights.columns, "outputs in one layer of a radial network")?;
        }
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
}
