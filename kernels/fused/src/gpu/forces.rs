//! From the edges' gradients to each atom's force and virial. A unit takes an atom, and gathers from both ends.

use cubecl::prelude::*;

use super::batch::{Batch, place, zeros};
use super::layout::{GEOMETRY, GRADIENT, LENGTH, View};

/// The last kernel of a batch.
#[derive(Debug, Clone, Copy)]
pub struct Forces {
    /// Its channels are the force, and then `½ Σ v ⊗ dE/dv` over the edges from and to the atom, row by row.
    pub output: View,
}

impl Forces {
    /// The channels of the output.
    pub const CHANNELS: usize = 12;
}

#[cube]
pub(super) fn run<F: Float>(batch: &mut Batch<F>, atom: usize, #[comptime] output: View) {
    let mut sums = zeros::<F>(Forces::CHANNELS);
    for edge in batch.first_edge(atom)..batch.first_edge(atom + 1) {
        let (own, incoming) = (edge * GEOMETRY, batch.incoming(edge) * GEOMETRY);
        #[unroll]
        for b in 0..3usize {
            let gradient = batch.geometry[own + GRADIENT + b];
            let other = batch.geometry[incoming + GRADIENT + b];
            sums[b] += gradient - other;
            #[unroll]
            for a in 0..3usize {
                let both = batch.geometry[own + a] * batch.geometry[own + LENGTH] * gradient
                    + batch.geometry[incoming + a] * batch.geometry[incoming + LENGTH] * other;
                sums[comptime![3 + 3 * a + b]] += F::new(0.5) * both;
            }
        }
    }
    let at = place(batch.rows(), atom, 0usize, output);
    #[unroll]
    for n in 0..Forces::CHANNELS {
        batch.arena[at + n] = sums[n];
    }
}
