//! The sums over the point charges, shared among threads by runs of charges that their number alone fixes.

use mlipd_atoms::vector::{Vector, norm, subtract};
use mlipd_atoms::{COINCIDENT, Structure};
use mlipd_fused::cpu::point_charges::{Pairs, Site};

use super::Gradient;
use super::dense::Team;
use super::descriptor::named;
use crate::terms::{PointCharges, TermError};

/// A run has a multiple of so many charges.
const RUN: usize = 512;

/// Each run has sums of its own for every atom, so their number is bounded.
pub(super) const MAX_RUNS: usize = 128;

/// About what an atom and a charge take in one direction.
pub(super) const PAIR_NANOSECONDS: f64 = 3.5;

/// What the charges make at an atom.
pub(super) struct Field {
    /// The potential at its core, and over its shell.
    pub core: f64,
    pub valence: f64,
    pub bare: Vector,
    pub damped: Vector,
}

pub(super) struct Surroundings<'a> {
    pub points: &'a PointCharges,
    /// Whether the valence charges are shells, and not points.
    pub shells: bool,
    pub team: Team,
}

impl Surroundings<'_> {
    fn run(&self) -> usize {
        self.points.charges.len().div_ceil(MAX_RUNS).next_multiple_of(RUN)
    }

    /// Calls `work` with each run and its item, and adds up the runs' sums in their order. There is a charge.
    fn sum<I, const N: usize>(
        &self,
        sites: &[Site],
        items: impl ExactSizeIterator<Item = I> + Send,
        work: impl Fn(Pairs, &mut [[f64; N]], I) + Sync,
    ) -> Vec<[f64; N]> {
        let (PointCharges { positions, charges }, shells) = (self.points, self.shells);
        let runs = positions.chunks(self.run()).zip(charges.chunks(self.run()));
        let mut sums = vec![[0.0; N]; runs.len() * sites.len()];
        let tasks = runs.zip(sums.chunks_mut(sites.len())).zip(items);
        let nanoseconds = (sites.len() * charges.len()) as f64 * PAIR_NANOSECONDS;
        self.team.share(nanoseconds, tasks, |(((positions, charges), sums), item)| {
            work(Pairs { sites, shells, positions, charges }, sums, item);
        });
        let mut totals = vec![[0.0; N]; sites.len()];
        for sums in sums.chunks(sites.len()) {
            totals.as_flattened_mut().iter_mut().zip(sums.as_flattened()).for_each(|(total, sum)| *total += sum);
        }
        totals
    }

    /// Refuses a charge at an atom.
    pub fn fields(&self, structure: &Structure, sites: &[Site]) -> Result<Vec<Field>, TermError> {
        let sums = self.sum(sites, 0..MAX_RUNS, |pairs, sums, _| pairs.fields(self.team.isa, sums));
        let field = |(atom, (site, sums)): (usize, (&Site, [f64; 9]))| {
            let [core, valence, x, y, z, damped @ .., inverse_squares] = sums;
            let at_atom = |&position: &Vector| norm(subtract(position, site.position)) <= COINCIDENT;
            let suspect = inverse_squares > 0.5 / (COINCIDENT * COINCIDENT);
            match suspect.then(|| self.points.positions.iter().position(at_atom)).flatten() {
                None => Ok(Field { core, valence, bare: [x, y, z], damped }),
                Some(charge) => Err(TermError::Invalid(format!(
                    "point charge {charge} is at the same point as {}, {:?}; leave the structure's own atoms out of \
                     the point charges",
                    named(structure, atom),
                    site.position
                ))),
            }
        };
        sites.iter().zip(sums).enumerate().map(field).collect()
    }

    /// The gradients of the static and the induced energy with the sites' factors held, and the forces on the charges.
    pub fn gradients(&self, sites: &[Site]) -> ([Vec<Gradient>; 2], Vec<Vector>) {
        let mut forces = vec![[0.0; 3]; self.points.charges.len()];
        let sums = self.sum(sites, forces.chunks_mut(self.run()), |pairs, sums, forces| {
            pairs.gradients(self.team.isa, sums, forces);
        });
        let gradient = |[x, y, z, width]: [f64; 4]| Gradient { position: [x, y, z], width, ..Gradient::default() };
        ([0, 1].map(|part| sums.iter().map(|sums| gradient(sums.as_chunks().0[part])).collect()), forces)
    }
}
