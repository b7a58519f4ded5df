//! How many images the atoms have within a cutoff, for weighing a structure whose density may be far from even.

use std::ops::{ControlFlow, Range};

use mlipd_atoms::vector::{dot, subtract};

use super::Search;

/// What the search takes to try one translation for a block, or to reach one image of another block.
pub(crate) const STEP_NANOSECONDS: f64 = 10.0;

/// The share of some time that [`Search::bound`] may take. A long sum over the pairs takes 200 times as long.
const SHARE: f64 = 1.0 / 100.0;

/// Bounds on the images around an atom, or infinity if there are too many to count.
///
/// They are about twice too high for a long cutoff, and over ten times for one that is shorter than a block.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bound {
    /// The root mean square over the atoms, since triples go as the square.
    pub typical: f64,
    pub most: f64,
}

impl Search {
    /// From whole blocks. It gives up if a sum over the pairs would take far more than some time.
    pub fn bound(&self, cutoff: f64, nanoseconds: f64) -> Bound {
        let tries = self.blocks.len() as f64 * Self::translations(&self.lattice, cutoff);
        let (mut steps, mut squares, mut most) = (SHARE * nanoseconds / STEP_NANOSECONDS, 0.0, 0.0);
        for places in self.blocks.iter().map(|&block| self.nodes[block].places.clone()) {
            let mut images = -1.0;
            let count = |reached: Range<usize>, _| {
                (images, steps) = (images + reached.len() as f64, steps - 1.0);
                if steps > 0.0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            };
            let hopeless = tries * STEP_NANOSECONDS > nanoseconds;
            if hopeless || self.visit(&self.positions[places.clone()], cutoff, 0, count).is_break() {
                return Bound { typical: f64::INFINITY, most: f64::INFINITY };
            }
            (squares, most) = (squares + places.len() as f64 * images * images, images.max(most));
        }
        Bound { typical: (squares / self.order.len() as f64).sqrt(), most }
    }

    /// The exact root mean square, which takes about a nanosecond for each image of the bound, for each atom.
    pub fn neighbours(&self, cutoff: f64, threads: usize) -> f64 {
        let counts = self.map(cutoff, threads, |(), near, counts: &mut [usize]| {
            let [xs, ys, zs] = &near.coordinates;
            for (&centre, count) in near.centres.iter().zip(counts) {
                let vectors = xs.iter().zip(ys).zip(zs).map(|((&x, &y), &z)| subtract([x, y, z], centre));
                *count = vectors.filter(|&vector| dot(vector, vector) < near.limit).count().saturating_sub(1);
            }
        });
        (counts.iter().map(|&count| (count as f64).powi(2)).sum::<f64>() / counts.len() as f64).sqrt()
    }
}
