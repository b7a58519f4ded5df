//! The fused convolution: `output[m₃, c] = Σ R[c](r) C[m₁, m₂, m₃] input[m₁, c] Y[m₂](r̂)` over an atom's edges.
//!
//! One launch takes all paths of one input. A cube goes through its atom's edges a few at a time. First a unit for
//! each edge puts its harmonics and its place in the radial table into shared memory. Then every unit takes its
//! channel through those edges, with the atom's sums in registers. No message is ever stored.

pub(super) mod backward;
pub(super) mod forward;
mod stage;

use super::layout::View;
use crate::cpu::spline::TERMS;

/// Some paths of one input.
#[derive(Debug, Clone)]
pub struct Convolution {
    /// Its index among the layers of the directory.
    pub layer: usize,
    /// How many of those there are.
    pub layers: usize,
    /// The columns of the layer's table.
    pub columns: usize,
    /// The neighbours' features.
    pub input: View,
    /// Each has the channels of the input.
    pub paths: Vec<Path>,
    /// Which way it goes.
    pub pass: Pass,
}

/// One harmonic and one output.
#[derive(Debug, Clone)]
pub struct Path {
    /// The degree of Y.
    pub harmonic: usize,
    /// The entries of C that are not zero, as `([m₁, m₂, m₃], value)`.
    pub coupling: Vec<([usize; 3], f64)>,
    /// The column of the table that channel 0 reads.
    pub column: usize,
    /// The result, or going backward its gradient.
    pub output: View,
}

/// Both backward passes add to the gradients of the edges.
#[derive(Debug, Clone, Copy)]
pub enum Pass {
    /// Overwrites the outputs.
    Forward,
    /// Follows each atom's own messages to their receivers, so the input's gradient is gathered and not scattered.
    Backward {
        /// That of the input.
        gradient: View,
        /// Whether it is added to what is there.
        add: bool,
    },
    /// For an input that does not depend on positions.
    ToEdges,
}

impl Convolution {
    /// The largest harmonic.
    fn degree(&self) -> usize {
        self.paths.iter().map(|path| path.harmonic).max().unwrap_or(0)
    }

    /// The output components of the first `paths`.
    fn components(&self, paths: usize) -> usize {
        self.paths[..paths].iter().map(|path| path.output.components).sum()
    }

    /// The numbers of an interval of the table.
    pub(super) fn interval(&self) -> usize {
        self.columns * TERMS
    }

    /// Whether the shapes agree, so that it stays within its views and its table, whose lines have `line` columns.
    pub(super) fn fits(&self, line: usize) -> bool {
        let View { components, channels, .. } = self.input;
        let fits = |path: &Path| {
            let sizes = [components, 2 * path.harmonic + 1, path.output.components];
            path.coupling.iter().all(|(m, _)| (0..3).all(|axis| m[axis] < sizes[axis]))
                && path.output.channels == channels
                && path.column.is_multiple_of(line)
                && path.column + channels <= self.columns
        };
        let gradient = if let Pass::Backward { gradient, .. } = self.pass { gradient } else { self.input };
        (gradient.components, gradient.channels) == (components, channels)
            && self.layer < self.layers
            && self.columns.is_multiple_of(line)
            && self.paths.iter().all(fits)
    }
}

impl Path {
    fn grouped(&self) -> Vec<Group> {
        let mut groups = std::collections::BTreeMap::<_, Vec<_>>::new();
        for &([m1, m2, m3], value) in &self.coupling {
            groups.entry([m1, m2]).or_default().push((m3, value));
        }
        groups.into_iter().collect()
    }
}

/// The entries of a coupling that share `[m₁, m₂]`, as (m₃, value).
type Group = ([usize; 2], Vec<(usize, f64)>);
