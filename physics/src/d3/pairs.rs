//! The three passes over pairs. In each, an atom gathers its own sums.

use std::array;
use std::ops::AddAssign;

use mlipd_atoms::vector::Vector;
use mlipd_kernels::cpu::dispersion::{self, Cutoff, Sums, Tile};

use super::images::Images;
use super::tables::{BOHR, Weights};
use super::{D3, Damping, Job};

impl Job<'_> {
    /// Each atom's coordination number.
    pub(super) fn counts(&self) -> Vec<f64> {
        self.gather(
            self.d3.coordination_cutoff,
            |_| [],
            |cutoff, (atom, centre), (element, tiles)| {
                dispersion::count(self.isa, cutoff, centre, self.tables.bond(self.element(atom), element), tiles)
            },
        )
    }

    /// The energy of pairs, at fixed coordination numbers.
    pub(super) fn pairs(&self, weights: &[Weights]) -> Vec<Sums> {
        let &D3 { damping, scales: [s6, s8], radii: [first, second], alpha, .. } = self.d3;
        self.gather(
            self.d3.cutoff,
            |atom| array::from_fn(|index| weights[atom as usize].values[index + 1]),
            |cutoff, (atom, centre), (element, tiles)| {
                let own = self.element(atom);
                let (ratio, radius) = (self.tables.ratio(own, element), self.tables.radius(own, element));
                let damping = match damping {
                    Damping::BeckeJohnson => {
                        dispersion::Damping::Rational { radius: first * ratio.sqrt() + second * BOHR }
                    }
                    Damping::Zero => dispersion::Damping::Zero { radii: [first * radius, second * radius], alpha },
                };
                let c6 = self.tables.coefficient(own, &weights[atom as usize], element);
                dispersion::pairs(self.isa, cutoff, (centre, &c6), ([s6, s8 * ratio], damping), tiles)
            },
        )
    }

    /// What the change of the coordination numbers adds to the forces and virials of some sums.
    pub(super) fn count_gradients(&self, sums: &[Sums]) -> Vec<Sums> {
        self.gather(
            self.d3.coordination_cutoff,
            |atom| [sums[atom as usize].by_count],
            |cutoff, (atom, centre), (element, tiles)| {
                let bond = self.tables.bond(self.element(atom), element);
                dispersion::count_gradient(self.isa, cutoff, (centre, sums[atom as usize].by_count), bond, tiles)
            },
        )
    }

    /// For each atom, sums `work` over the runs of images around it, which have their atoms' `values`.
    fn gather<const N: usize, R: AddAssign + Default + Clone + Send>(
        &self,
        reach: f64,
        values: impl Fn(u32) -> [f64; N] + Sync,
        work: impl Fn(Cutoff, (u32, Vector), (usize, &[Tile<N>])) -> R + Sync,
    ) -> Vec<R> {
        self.search.map(reach, self.threads, |images: &mut Images<N>, near, results: &mut [R]| {
            images.fill(self, near, |atom| Some(values(atom)));
            let cutoff = self.cutoff(reach, near);
            for (element, run) in &images.runs {
                for ((&atom, &centre), result) in near.atoms.iter().zip(&near.centres).zip(&mut *results) {
                    *result += work(cutoff, (atom, centre), (*element, &images.tiles[run.clone()]));
                }
            }
        })
    }
}
