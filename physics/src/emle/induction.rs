//! Induced dipoles that act on each other with Thole's damping: Chem. Phys. 59, 341 (1981).
//!
//! The damped fields G induce the dipoles μ = B⁻¹ G, and their energy −μ·F / 2 is in the bare fields F. So its change
//! is −(μ·dF + ν·dG − ν·dB μ) / 2, with ν = B⁻¹ F.

use mlipd_atoms::Structure;
use mlipd_atoms::vector::{Vector, add, combine, dot, norm, scale, subtract};
use mlipd_fused::cpu::point_charges::Site;

use super::Gradient;
use super::dense::Team;
use super::descriptor::named;
use super::model::Properties;
use super::surroundings::Field;
use crate::terms::TermError;

/// ⟨r³⟩ of a Slater shell, over the cube of its width.
const VOLUME: f64 = 60.0;

/// From this u on, the damping is below float64's precision.
const FAR: f64 = 45.0;

pub(super) struct Induction<'a> {
    positions: &'a [Vector],
    /// The polarisabilities.
    alphas: Vec<f64>,
    /// 1 / √(a α). A pair's u is r³ times those of its atoms.
    scales: Vec<f64>,
    pub mus: Vec<Vector>,
    pub nus: Vec<Vector>,
}

/// Two atoms, whose block of B is λ₃ / r³ − 3 λ₅ r rᵀ / r⁵.
struct Pair {
    vector: Vector,
    /// 1 / r²
    square: f64,
    /// λ₃ / r³ and 3 λ₅ / r⁵
    factors: [f64; 2],
    /// Their derivatives by ln u.
    slopes: [f64; 2],
}

impl<'a> Induction<'a> {
    pub fn new(
        structure: &'a Structure,
        (sites, properties): (&[Site], &[Properties]),
        a_thole: f64,
        fields: &[Field],
        team: Team,
    ) -> Result<Self, TermError> {
        let alpha =
            |(site, &[width, _, root]): (&Site, &Properties)| -VOLUME * site.valence * width.powi(3) * root * root;
        let alphas: Vec<_> = sites.iter().zip(properties).map(alpha).collect();
        let remedy = "check the total charge and the positions, or use the method \"nonpol\"";
        if let Some(atom) = alphas.iter().position(|alpha| !(alpha.is_normal() && *alpha > 0.0)) {
            return Err(TermError::Invalid(format!(
                "EMLE gives {} a valence charge of {:.3e} and so a polarisability of {:.3e} Å³, which must be \
                 positive; {remedy}",
                named(structure, atom),
                sites[atom].valence,
                alphas[atom]
            )));
        }
        let scales = alphas.iter().map(|alpha| (a_thole * alpha).sqrt().recip()).collect();
        let mut all = Self { positions: structure.positions(), alphas, scales, mus: Vec::new(), nus: Vec::new() };
        let factors = team.factor(3 * sites.len(), |strip| {
            let atoms = strip.rows().start / 3..strip.rows().end / 3;
            for other in 0..atoms.end {
                for atom in atoms.start.max(other + 1)..atoms.end {
                    let Pair { vector, factors: [diagonal, outer], .. } = all.pair(atom, other);
                    for a in 0..3 {
                        for b in 0..3 {
                            let entry = if a == b { diagonal } else { 0.0 } - outer * vector[a] * vector[b];
                            strip.set(3 * atom + a, 3 * other + b, entry);
                        }
                    }
                }
            }
            strip.rows().for_each(|row| strip.set(row, row, all.alphas[row / 3].recip()));
        });
        // B may have an inverse all the same, but the dipoles that it gives are no minimum of their energy.
        let factors = factors.map_err(|row| {
            TermError::Invalid(format!(
                "EMLE's induced dipoles grow without bound around {}, whose polarisability is {:.3e} Å³: their \
                 matrix is singular or not positive definite; {remedy}",
                named(structure, row / 3),
                all.alphas[row / 3]
            ))
        })?;
        let solve = |field: fn(&Field) -> Vector| {
            factors.solve(team.isa, &fields.iter().flat_map(field).collect::<Vec<_>>()).as_chunks().0.to_vec()
        };
        (all.mus, all.nus) = (solve(|field| field.damped), solve(|field| field.bare));
        Ok(all)
    }

    #[inline]
    fn pair(&self, atom: usize, other: usize) -> Pair {
        let vector = subtract(self.positions[atom], self.positions[other]);
        let (distance, inverse) = (norm(vector), norm(vector).recip());
        let u = (distance.powi(3) * (self.scales[atom] * self.scales[other])).min(FAR);
        let (decay, third, fifth) = (if u < FAR { (-u).exp() } else { 0.0 }, inverse.powi(3), 3.0 * inverse.powi(5));
        let factors = [(1.0 - decay) * third, (1.0 - (1.0 + u) * decay) * fifth];
        Pair { vector, square: inverse * inverse, factors, slopes: [u * decay * third, u * u * decay * fifth] }
    }

    /// Adds the gradient of ν·B μ / 2, with the dipoles held.
    pub fn backward(&self, team: Team, (sites, properties): (&[Site], &[Properties]), gradients: &mut [Gradient]) {
        let Self { mus, nus, alphas, .. } = self;
        let sums = team.gather(mus.len(), |atom| {
            let (mu, nu) = (mus[atom], nus[atom]);
            let (mut by_position, mut by_log_alpha) = ([0.0; 3], -dot(mu, nu) / alphas[atom]);
            for other in (0..mus.len()).filter(|&other| other != atom) {
                let Pair { vector, square, factors, slopes } = self.pair(atom, other);
                let (its_mu, its_nu) = (mus[other], nus[other]);
                let along = [mu, nu, its_mu, its_nu].map(|dipole| dot(dipole, vector));
                let (inner, outer) = (dot(nu, its_mu) + dot(mu, its_nu), along[1] * along[2] + along[0] * along[3]);
                let by_log_u = slopes[0] * inner - slopes[1] * outer;
                let radial = (3.0 * (by_log_u - factors[0] * inner) + 5.0 * factors[1] * outer) * square;
                let turning = add(combine([along[3], along[2], along[1]], &[mu, nu, its_mu]), scale(its_nu, along[0]));
                by_position = add(by_position, subtract(scale(vector, radial), scale(turning, factors[1])));
                by_log_alpha -= 0.5 * by_log_u;
            }
            (scale(by_position, 0.5), 0.5 * by_log_alpha)
        });
        for (atom, (by, (by_position, by_log_alpha))) in gradients.iter_mut().zip(sums).enumerate() {
            let [width, _, root] = properties[atom];
            by.position = add(by.position, by_position);
            by.charge += by_log_alpha / sites[atom].valence;
            by.width += 3.0 * by_log_alpha / width;
            by.ratio_root += 2.0 * by_log_alpha / root;
        }
    }
}
