//! The three passes over pairs. A pair of two blocks is visited once, and a pair within a block from each end.

use std::ops::AddAssign;

use mlipd_atoms::Output;
use mlipd_atoms::vector::Vector;
use mlipd_fused::cpu::dispersion::{self, Cutoff, Row, Run, Scratch, Sums, TileSums, WIDTH};

use super::images::{Images, Shares};
use super::tables::Weights;
use super::{D3, Damping, Job, Totals};
use crate::search::Neighbourhood;
use crate::units::BOHR;

#[derive(Default)]
struct Worker<const N: usize, T, R> {
    images: Images<N>,
    /// For the tiles of one run.
    sums: Vec<T>,
    scratch: Scratch,
    shares: Shares<R>,
}

impl Job<'_> {
    /// Each atom's coordination number.
    pub(super) fn counts(&self) -> Totals<f64> {
        self.pass(
            self.d3.coordination_cutoff,
            (|_| [], |row: &Row, lane| row[lane]),
            |cutoff, (atom, centre), element, run| {
                dispersion::count(self.isa, cutoff, centre, self.tables.bond(self.element(atom), element), run)
            },
        )
    }

    /// The energy of pairs, at fixed coordination numbers.
    pub(super) fn pairs(&self, weights: &[Weights]) -> Totals<Sums> {
        let &D3 { damping, scales: [s6, s8], radii: [first, second], alpha, .. } = self.d3;
        self.pass(
            self.d3.cutoff,
            (|atom| weights[atom as usize].interleaved(), TileSums::of),
            |cutoff, (atom, centre), element, run| {
                let own = self.element(atom);
                let (ratio, radius) = (self.tables.ratio(own, element), self.tables.radius(own, element));
                let damping = match damping {
                    Damping::BeckeJohnson => {
                        dispersion::Damping::Rational { radius: first * ratio.sqrt() + second * BOHR }
                    }
                    Damping::Zero => dispersion::Damping::Zero { radii: [first * radius, second * radius], alpha },
                };
                let c6 = self.tables.coefficient(own, &weights[atom as usize], element);
                dispersion::pairs(self.isa, cutoff, (centre, &c6), ([s6, s8 * ratio], damping), run)
            },
        )
    }

    /// What the change of the coordination numbers adds to the forces and virials of some sums.
    pub(super) fn count_gradients(&self, sums: &[Sums]) -> Totals<Sums> {
        self.pass(
            self.d3.coordination_cutoff,
            (|atom| [sums[atom as usize].by_count], TileSums::of),
            |cutoff, (atom, centre), element, run| {
                let bond = self.tables.bond(self.element(atom), element);
                dispersion::count_gradient(self.isa, cutoff, (centre, sums[atom as usize].by_count), bond, run)
            },
        )
    }

    /// Sums `work` over each atom with each run of images. Those have their atoms' `values`, and `share` reads a lane
    /// of their sums.
    fn pass<const N: usize, T: Default + Clone + Send, R: AddAssign + Default + Copy + Send>(
        &self,
        reach: f64,
        (values, share): (impl Fn(u32) -> [f64; N] + Sync, impl Fn(&T, usize) -> R + Sync),
        work: impl Fn(Cutoff, (u32, Vector), usize, Run<N, T>) -> R + Sync,
    ) -> Totals<R> {
        let (mut totals, virials) = (Totals::new(self.places.len()), self.input.outputs.has(Output::Stresses));
        let of_block = |Worker { images, sums, scratch, shares }: &mut Worker<N, T, R>, near: &Neighbourhood| {
            let (cutoff, mut whole) = (self.cutoff(reach, near), R::default());
            let end = self.places[near.atoms[0] as usize] + near.atoms.len() as u32;
            for later in [false, true] {
                images.fill(self, near, |atom| (self.places[atom as usize] >= end) == later, &values);
                for (element, run) in &images.runs {
                    let (tiles, mut own) = (&images.tiles[run.clone()], R::default());
                    sums.clear();
                    sums.resize(run.len(), T::default());
                    for (&atom, &centre) in near.atoms.iter().zip(&near.centres) {
                        let sum = work(cutoff, (atom, centre), *element, Run { tiles, sums, virials, scratch });
                        shares.add(atom, sum);
                        own += sum;
                    }
                    whole += own;
                    if later {
                        whole += own;
                        let sources = images.sources[run.start * WIDTH..run.end * WIDTH].iter().map_while(|&atom| atom);
                        for (image, atom) in sources.enumerate() {
                            shares.add(atom, share(&sums[image / WIDTH], image % WIDTH));
                        }
                    }
                }
            }
            (shares.take(), whole)
        };
        self.search.scatter(reach, self.search.threads(reach, self.threads), of_block, |(shares, whole)| {
            totals.add_shares(shares);
            totals.whole += whole;
        });
        totals
    }
}
