//! One evaluation: from the atoms to their charges and dipoles, to the energies, and back to the forces.

use mlipd_atoms::vector::{Vector, dot, scale};
use mlipd_atoms::{Array, Condition, Output, Prediction};
use mlipd_fused::cpu::point_charges::Site;

use super::dense::Team;
use super::descriptor::named;
use super::equilibration::Equilibration;
use super::induction::Induction;
use super::regression::Regressions;
use super::surroundings::Surroundings;
use super::{Emle, Method};
use crate::terms::{Context, Input, TermError};
use crate::units::COULOMB;

/// The atoms, as the model sees them without the point charges.
pub(super) struct Region<'a> {
    emle: &'a Emle,
    input: &'a Input<'a>,
    team: Team,
    regressions: Regressions<'a>,
    equilibration: Equilibration<'a>,
    sites: Vec<Site>,
}

impl<'a> Region<'a> {
    pub fn new(emle: &'a Emle, input: &'a Input, context: &Context) -> Result<Self, TermError> {
        let (structure, team) = (input.structure, Team { isa: context.isa, threads: context.threads });
        // Differences would magnify the rounding of descriptors in float32.
        let shared = context.descriptors.filter(|_| !input.differenced);
        let regressions = Regressions::new(&emle.model, context, shared, team)?;
        let Regressions { properties, cores, .. } = &regressions;
        if let Some(atom) = properties.iter().position(|&[width, ..]| !(width.is_normal() && width > 0.0)) {
            return Err(TermError::Invalid(format!(
                "EMLE gives {} a valence width of {:.3e} Å, which must be positive; its surroundings are unlike any \
                 that the model was trained on, so check the positions",
                named(structure, atom),
                properties[atom][0]
            )));
        }
        let total = structure.condition(Condition::Charge);
        let equilibration = Equilibration::new(structure.positions(), properties, emle.model.a_qeq, total, team);
        let equilibration = equilibration.map_err(|atom| {
            TermError::Invalid(format!(
                "EMLE's equations for the charges are singular, because {} all but coincides with other atoms; check \
                 that positions are in Å",
                named(structure, atom)
            ))
        })?;
        let site = |atom: usize| Site {
            position: structure.positions()[atom],
            width: properties[atom][0],
            core: cores[atom],
            valence: equilibration.charges[atom] - cores[atom],
            ..Site::default()
        };
        let sites = (0..structure.atoms()).map(site).collect();
        Ok(Self { emle, input, team, regressions, equilibration, sites })
    }

    /// The static and the induced part. The first has the arrays.
    pub fn predict(mut self) -> Result<[Prediction; 2], TermError> {
        let (atoms, charges) = (self.sites.len(), self.input.point_charges.charges.len());
        let zeros = Prediction { energies: vec![0.0; atoms], forces: vec![[0.0; 3]; atoms], ..Prediction::default() };
        let mut parts = [zeros.clone(), zeros];
        let each = |value: fn(&Site) -> f64| self.sites.iter().map(value).collect::<Vec<_>>();
        let mut arrays = vec![
            (Output::ValenceWidths, each(|site| site.width)),
            (Output::ValenceCharges, each(|site| site.valence)),
            (Output::CoreCharges, each(|site| site.core)),
        ];
        let (potentials, forces) = if charges == 0 { (vec![0.0; atoms], Vec::new()) } else { self.embed(&mut parts)? };
        arrays.extend((self.emle.method == Method::Mm).then_some((Output::ChargeGradients, potentials)));
        let wanted = arrays.into_iter().filter(|(output, _)| self.input.outputs.has(*output));
        parts[0].arrays.extend(wanted.map(|(output, values)| (output, Array::new(&[atoms], values))));
        if !self.input.differenced {
            parts[0].arrays.insert(Output::PointChargeForces, Array::new(&[charges, 3], forces.into_flattened()));
        }
        Ok(parts)
    }

    /// Sets the parts' energies and forces, and returns the potential at each atom and the force on each point charge.
    fn embed(&mut self, parts: &mut [Prediction; 2]) -> Result<(Vec<f64>, Vec<Vector>), TermError> {
        let (Input { structure, charges, point_charges, .. }, Emle { model, method }) = (*self.input, self.emle);
        let (sites, properties, team) = (&mut self.sites, &self.regressions.properties, self.team);
        if *method == Method::Mm {
            sites.iter_mut().zip(charges).for_each(|(site, &charge)| (site.core, site.valence) = (charge, 0.0));
        }
        let shells = matches!(method, Method::Electrostatic | Method::Nonpol);
        let surroundings = Surroundings { points: point_charges, shells, team };
        let fields = surroundings.fields(structure, sites)?;
        let induction = (*method == Method::Electrostatic)
            .then(|| Induction::new(structure, (sites, properties), model.a_thole, &fields, team))
            .transpose()?;
        for (atom, (site, field)) in sites.iter_mut().zip(&fields).enumerate() {
            parts[0].energies[atom] = COULOMB * (site.core * field.core + site.valence * field.valence);
            if let Some(Induction { mus, nus, .. }) = &induction {
                (site.by_bare, site.by_damped) = (scale(mus[atom], -0.5), scale(nus[atom], -0.5));
                parts[1].energies[atom] = COULOMB * dot(site.by_bare, field.bare);
            }
        }
        let (mut gradients, mut forces) = surroundings.gradients(sites);
        gradients[0].iter_mut().zip(&fields).for_each(|(by, field)| by.charge = field.valence);
        induction.iter().for_each(|induction| induction.backward(team, (sites, properties), &mut gradients[1]));
        let gradients = &mut gradients[..if induction.is_some() { 2 } else { 1 }];
        if *method != Method::Mm {
            self.equilibration.backward(team, gradients);
            self.regressions.backward(team, gradients);
        }
        for (part, gradients) in parts.iter_mut().zip(gradients) {
            part.energy = part.energies.iter().sum();
            part.forces = gradients.iter().map(|by| scale(by.position, -COULOMB)).collect();
        }
        forces.iter_mut().for_each(|force| *force = scale(*force, COULOMB));
        Ok((fields.iter().map(|field| COULOMB * field.core).collect(), forces))
    }
}
