//! Ewald's split of 1 / r into erfc(αr) / r, which is summed over pairs, and a smooth rest, which is summed over waves.

use std::f64::consts::{FRAC_2_SQRT_PI, TAU};

use mlipd_atoms::Output;
use mlipd_atoms::vector::{Vector, combine, dot, scale};
use mlipd_fused::cpu::electrostatics::{Influence, Sample, Screened, Shift};

use super::cell::Frame;
use super::ewald::Ewald;
use super::plan::{Plan, Waves};
use super::pme::Pme;
use super::{Fields, accumulate, pairs};
use crate::terms::{Context, Input};

/// Charges in a cell that is periodic along all three axes.
pub(super) struct Charges<'a> {
    pub values: &'a [f64],
    /// From 0 to 1.
    pub fractions: Vec<Vector>,
    /// The wave vectors of the three indices, in 1/Å.
    pub steps: [Vector; 3],
}

/// A way to sum the smooth part.
pub(super) trait Solver {
    /// Writes what the influence makes of the charges at each atom, and returns the smooth part's dE/dε.
    fn solve(&mut self, influence: Influence, samples: &mut [Sample]) -> [f64; 6];
}

pub(super) fn sum(plan: &Plan, input: &Input, context: &Context) -> Fields {
    let Plan { alpha, cutoff, ref smooth, .. } = *plan;
    // The energy never jumps at the cutoff, so that its differences match the forces.
    let function = Screened::new(alpha, cutoff, if input.differenced { Shift::Force } else { Shift::Potential });
    let mut fields = pairs::screened((function, cutoff), -FRAC_2_SQRT_PI * alpha, input, context);

    let Frame { reciprocal, volume } = plan.frame;
    let fractions = |&position: &Vector| reciprocal.map(|row| dot(row, position)).map(|x| x - x.floor());
    let fractions = input.structure.positions().iter().map(fractions).collect();
    let charges = Charges { values: input.charges, fractions, steps: reciprocal.map(|row| scale(row, TAU)) };
    let mut solver: Box<dyn Solver> = match smooth.waves {
        Waves::Sphere { radius } => Box::new(Ewald::new(&charges, radius, context)),
        Waves::Mesh { mesh, limits } => Box::new(Pme::new(&charges, mesh, limits, context)),
    };
    let mut samples = vec![Sample::default(); input.charges.len()];
    accumulate(&mut fields.virial, 1.0, solver.solve(Influence { alpha, volume, strain: None }, &mut samples));
    for (field, &[potential, a, b, c]) in fields.atoms.iter_mut().zip(&samples) {
        field.potential += potential;
        accumulate(&mut field.gradient, 1.0, combine([a, b, c], &reciprocal));
    }
    if input.outputs.has(Output::Stresses) && input.structure.cell().volume().is_some() {
        for strain in 0..6 {
            solver.solve(Influence { alpha, volume, strain: Some(strain) }, &mut samples);
            fields.atoms.iter_mut().zip(&samples).for_each(|(field, sample)| field.virial[strain] += sample[0]);
        }
    }

    // A uniform background cancels the net charge. The waves leave it out, so only the pair function sees it.
    let background = -function.integral() * input.charges.iter().sum::<f64>() / volume;
    let virial = [-background, -background, -background, 0.0, 0.0, 0.0];
    for (field, charge) in fields.atoms.iter_mut().zip(input.charges) {
        field.potential += background;
        accumulate(&mut field.virial, 1.0, virial);
        accumulate(&mut fields.virial, 0.5 * charge, virial);
    }
    if let Some(slab) = &plan.slab {
        slab.correct(volume, input, &mut fields);
    }
    fields
}
