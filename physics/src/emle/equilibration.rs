//! Charge equilibration: the charges of Gaussians that have the least energy χ·q + q·A q / 2 for their total.

use std::f64::consts::FRAC_2_SQRT_PI;

use mlipd_atoms::vector::{Vector, add, norm, scale, subtract};
use mlipd_fused::cpu::InstructionSet;
use mlipd_fused::cpu::cholesky::Triangle;

use super::Gradient;
use super::dense::Team;
use super::model::Properties;

/// From here on, erf is 1 to float64's precision.
const FAR: f64 = 6.0;

pub(super) struct Equilibration<'a> {
    gaussians: Gaussians<'a>,
    a_qeq: f64,
    /// Of A, which is positive definite because it is an energy of charge densities.
    factors: Triangle,
    /// The charges that a uniform potential moves, scaled to a total of 1.
    response: Vec<f64>,
    pub charges: Vec<f64>,
}

struct Gaussians<'a> {
    positions: &'a [Vector],
    sigmas: Vec<f64>,
}

/// Two Gaussians, whose entry of A is erf(γ r) / r.
struct Pair {
    vector: Vector,
    distance: f64,
    gamma: f64,
    entry: f64,
}

impl Gaussians<'_> {
    fn own(&self, atom: usize) -> f64 {
        0.5 * FRAC_2_SQRT_PI / self.sigmas[atom]
    }

    #[inline]
    fn pair(&self, atom: usize, other: usize) -> Pair {
        let vector = subtract(self.positions[atom], self.positions[other]);
        let (distance, gamma) = (norm(vector), (0.5 / (self.sigmas[atom].powi(2) + self.sigmas[other].powi(2))).sqrt());
        let entry = if gamma * distance < FAR { libm::erf(gamma * distance) } else { 1.0 } / distance;
        Pair { vector, distance, gamma, entry }
    }
}

impl<'a> Equilibration<'a> {
    /// The widths are positive. The error is the atom with which the system is singular.
    pub fn new(
        positions: &'a [Vector],
        properties: &[Properties],
        a_qeq: f64,
        total: f64,
        team: Team,
    ) -> Result<Self, usize> {
        let gaussians = Gaussians { positions, sigmas: properties.iter().map(|[width, ..]| a_qeq * width).collect() };
        let factors = team.factor(positions.len(), |strip| {
            for atom in strip.rows() {
                (0..atom).for_each(|other| strip.set(atom, other, gaussians.pair(atom, other).entry));
                strip.set(atom, atom, gaussians.own(atom));
            }
        })?;
        let mut response = factors.solve(team.isa, &vec![1.0; positions.len()]);
        let sum: f64 = response.iter().sum();
        response.iter_mut().for_each(|charge| *charge /= sum);
        let mut all = Self { gaussians, a_qeq, factors, response, charges: Vec::new() };
        all.charges = all.solve(team.isa, properties.iter().map(|&[_, electronegativity, _]| electronegativity), total);
        Ok(all)
    }

    /// The q with this total for which A q + potentials is the same for all atoms.
    fn solve(&self, isa: InstructionSet, potentials: impl Iterator<Item = f64>, total: f64) -> Vec<f64> {
        let mut charges = self.factors.solve(isa, &potentials.map(|potential| -potential).collect::<Vec<_>>());
        let missing = total - charges.iter().sum::<f64>();
        charges.iter_mut().zip(&self.response).for_each(|(charge, share)| *charge += missing * share);
        charges
    }

    /// For each of up to two parts of the energy, passes the gradient by the charges on to what they depend on.
    ///
    /// With z the neutral charges that this gradient would move as a potential, the change is z·(dχ + dA q).
    pub fn backward(&self, team: Team, parts: &mut [Vec<Gradient>]) {
        let moved: Vec<_> =
            parts.iter().map(|part| self.solve(team.isa, part.iter().map(|by| by.charge), 0.0)).collect();
        let (Self { gaussians, charges, .. }, atoms) = (self, self.charges.len());
        let sums = team.gather(atoms, |atom| {
            let mut sums = [([0.0; 3], 0.0); 2];
            for other in (0..atoms).filter(|&other| other != atom) {
                let Pair { vector, distance, gamma, entry } = gaussians.pair(atom, other);
                let x = gamma * distance;
                let slope = if x < FAR { FRAC_2_SQRT_PI * gamma * (-x * x).exp() } else { 0.0 };
                let (along, by_sigma) =
                    ((slope - entry) / distance.powi(2), -2.0 * gaussians.sigmas[atom] * gamma.powi(2) * slope);
                for (moved, sums) in moved.iter().zip(&mut sums) {
                    let weight = moved[atom] * charges[other] + moved[other] * charges[atom];
                    *sums = (add(sums.0, scale(vector, weight * along)), sums.1 + weight * by_sigma);
                }
            }
            sums
        });
        for (index, (part, moved)) in parts.iter_mut().zip(&moved).enumerate() {
            for (atom, by) in part.iter_mut().enumerate() {
                let (by_position, by_sigma) = sums[atom][index];
                let own = moved[atom] * charges[atom] * gaussians.own(atom) / gaussians.sigmas[atom];
                by.position = add(by.position, by_position);
                by.width += self.a_qeq * (by_sigma - own);
                by.electronegativity += moved[atom];
            }
        }
    }
}
