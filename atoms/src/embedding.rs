//! The features that a model gives each atom.

use std::collections::BTreeMap;
use std::fmt;

use crate::{Array, Output, Outputs};

/// Features that turn as one irreducible representation, laid out as e3nn does: `[channel][2l + 1]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct EmbeddingBlock {
    pub channels: usize,
    pub degree: usize,
    pub even: bool,
}

impl EmbeddingBlock {
    /// Its numbers.
    pub fn size(self) -> usize {
        self.channels * (2 * self.degree + 1)
    }

    fn is_invariant(self) -> bool {
        self.degree == 0 && self.even
    }
}

/// The blocks of one atom's embedding, one after another.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Embedding(pub Vec<EmbeddingBlock>);

impl Embedding {
    /// The numbers of one atom.
    pub fn size(&self) -> usize {
        self.0.iter().map(|block| block.size()).sum()
    }

    /// How many of them are even scalars.
    pub fn invariants(&self) -> usize {
        self.0.iter().filter(|block| block.is_invariant()).map(|block| block.size()).sum()
    }

    /// Those of [`Outputs::EMBEDDINGS`] that are `wanted`, from the whole embedding of each atom in turn.
    pub fn outputs(&self, values: Vec<f64>, wanted: Outputs) -> BTreeMap<Output, Array> {
        let (atoms, mut arrays) = (values.len() / self.size(), BTreeMap::new());
        let kept = self.0.iter().flat_map(|block| std::iter::repeat_n(block.is_invariant(), block.size()));
        let source =
            if wanted.has(Output::Invariants) || wanted.has(Output::InvariantsSum) { &values[..] } else { &[] };
        let invariants = source.iter().zip(kept.cycle()).filter_map(|(&value, kept)| kept.then_some(value)).collect();
        for (values, width, each, sum) in [
            (invariants, self.invariants(), Output::Invariants, Output::InvariantsSum),
            (values, self.size(), Output::Embeddings, Output::EmbeddingsSum),
        ] {
            if wanted.has(sum) {
                let mut sums = vec![0.0; width];
                for row in values.chunks(width.max(1)) {
                    sums.iter_mut().zip(row).for_each(|(sum, value)| *sum += value);
                }
                arrays.insert(sum, Array::new(&[width], sums));
            }
            if wanted.has(each) {
                arrays.insert(each, Array::new(&[atoms, width], values));
            }
        }
        arrays
    }
}

/// As e3nn writes irreps: `128x0e+128x1o`.
impl fmt::Display for Embedding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, EmbeddingBlock { channels, degree, even }) in self.0.iter().enumerate() {
            write!(f, "{}{channels}x{degree}{}", if index == 0 { "" } else { "+" }, if *even { 'e' } else { 'o' })?;
        }
        Ok(())
    }
}
