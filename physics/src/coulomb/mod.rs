//! The electrostatic energy of charges on the atoms.
//!
//! Every method gives the potential at each atom, which is dE/dq. An atom's energy is half its charge times that.

mod cell;
mod error;
mod ewald;
mod fourier;
mod pairs;
mod plan;
mod pme;
mod settings;
mod slab;
mod split;

use std::collections::BTreeMap;
use std::f64::consts::FRAC_2_SQRT_PI;

use mlipd_atoms::vector::scale;
use mlipd_atoms::{Array, Output, Prediction};
use mlipd_fused::cpu::electrostatics::{Field, Screened, Shift};

use self::plan::{DEFAULT_ACCURACY, Plan};
pub(crate) use self::pme::release;
pub use self::settings::{Method, Settings};
use crate::terms::{Context, Input, Needs, Part, Term, TermError};
use crate::units::COULOMB;

/// The defaults of the damped shifted force, as Fennell and Gezelter advise them, in 1/Å and Å.
const DSF_ALPHA: f64 = 0.2;
const DSF_CUTOFF: f64 = 12.0;

/// In e. It is far beyond any use, and keeps every sum finite.
const MAX_CHARGE: f64 = 1e6;

/// For an atom's fields, its results and its place on a mesh.
const ATOM_BYTES: f64 = 512.0;

/// The term.
#[derive(Debug, Clone)]
pub struct Coulomb {
    method: Method,
    settings: Settings,
}

/// The sum that one structure gets.
enum Sum {
    Direct,
    Dsf { alpha: f64, cutoff: f64 },
    Split(Box<Plan>),
}

/// The field at each atom, without Coulomb's constant.
struct Fields {
    atoms: Vec<Field>,
    /// dE/dε, in Voigt's order. The atoms' own virials are complete only if their stresses are asked for.
    virial: [f64; 6],
}

impl Coulomb {
    /// Checks the settings.
    pub fn new(method: Method, settings: &Settings) -> Result<Self, TermError> {
        settings.check(method).map_err(TermError::Invalid)?;
        Ok(Self { method, settings: settings.clone() })
    }

    /// Says so if the caller's settings keep it from the default accuracy. An accuracy that is asked for is reached.
    pub(crate) fn warning(&self, input: &Input) -> Option<String> {
        if self.settings.accuracy.is_some() || self.settings == Settings::default() {
            return None;
        }
        let Ok(Sum::Split(plan)) = self.sum(input) else { return None };
        (plan.error > DEFAULT_ACCURACY).then(|| {
            format!(
                "with the settings that are fixed, the Coulomb term's relative error may be as large as 1e{}; leave \
                 some out, or give `accuracy`",
                plan.error.log10().ceil() as i32
            )
        })
    }

    fn sum(&self, input: &Input) -> Result<Sum, TermError> {
        let invalid = |message: &str| Err(TermError::Invalid(message.into()));
        if input.charges.len() != input.structure.atoms() {
            return invalid(&format!(
                "the Coulomb term needs per-atom charges, and the structure has {} for its {} atoms; give one for each \
                 (in ASE with set_initial_charges, in extended XYZ as initial_charges)",
                input.charges.len(),
                input.structure.atoms()
            ));
        }
        if let Some(atom) = input.charges.iter().position(|charge| !(-MAX_CHARGE..=MAX_CHARGE).contains(charge)) {
            let charge = input.charges[atom];
            return invalid(&format!("atom {atom} has the charge {charge:e} e; it must be within ±{MAX_CHARGE:e}"));
        }
        let Settings { alpha, cutoff, .. } = self.settings;
        match (self.method, input.structure.cell().periodic().iter().filter(|&&periodic| periodic).count()) {
            (Method::Dsf, _) => {
                Ok(Sum::Dsf { alpha: alpha.unwrap_or(DSF_ALPHA), cutoff: cutoff.unwrap_or(DSF_CUTOFF) })
            }
            (_, 0) => Ok(Sum::Direct),
            (Method::Direct, _) => invalid(
                "the direct Coulomb sum is for structures with no periodic axis, and this one is periodic; use the \
                 method \"pme\", \"ewald\" or \"dsf\"",
            ),
            (_, 1) => invalid(
                "Ewald and PME do not take a wire, which has one periodic axis; make all three periodic, with vacuum \
                 around it, or use the method \"dsf\"",
            ),
            _ => Ok(Sum::Split(Box::new(Plan::new(self.method, &self.settings, input)?))),
        }
    }
}

impl Term for Coulomb {
    fn needs(&self, input: &Input, neighbours: &dyn Fn(f64) -> f64) -> Result<Needs, TermError> {
        let atoms = input.structure.atoms() as f64;
        let within = |cutoff: f64| pairs::screened_nanoseconds(atoms, neighbours(cutoff));
        let (reach, nanoseconds, bytes) = match self.sum(input)? {
            Sum::Direct => (0.0, pairs::direct_nanoseconds(atoms), 0.0),
            Sum::Dsf { cutoff, .. } => (cutoff, within(cutoff), 0.0),
            Sum::Split(plan) => {
                let passes = if input.outputs.has(Output::Stresses) { 7.0 } else { 1.0 };
                (plan.cutoff, within(plan.cutoff) + passes * plan.smooth.nanoseconds, plan.smooth.bytes)
            }
        };
        Ok(Needs { reach, nanoseconds, bytes: bytes + atoms * ATOM_BYTES, thread_bytes: 0.0 })
    }

    fn evaluate(&self, input: &Input, context: &Context) -> Result<Vec<Part>, TermError> {
        let fields = match self.sum(input)? {
            Sum::Direct => pairs::direct(input, context),
            // Fennell and Gezelter, J. Chem. Phys. 124, 234104 (2006), with the self term of LAMMPS's coul/dsf.
            Sum::Dsf { alpha, cutoff } => {
                let function = Screened::new(alpha, cutoff, Shift::Force);
                pairs::screened((function, cutoff), -function.offset() - FRAC_2_SQRT_PI * alpha, input, context)
            }
            Sum::Split(plan) => split::sum(&plan, input, context),
        };
        Ok(vec![Part { name: "coulomb", prediction: fields.predict(input) }])
    }
}

impl Fields {
    fn predict(&self, input: &Input) -> Prediction {
        let (atoms, volume) = (self.atoms.len(), input.structure.cell().volume());
        let each = || self.atoms.iter().zip(input.charges.iter().map(|charge| COULOMB * charge));
        let energies: Vec<f64> = each().map(|(field, charge)| 0.5 * charge * field.potential).collect();
        let mut arrays = BTreeMap::new();
        if input.outputs.has(Output::ChargeGradients) {
            let values = self.atoms.iter().map(|field| COULOMB * field.potential).collect();
            arrays.insert(Output::ChargeGradients, Array::new(&[atoms], values));
        }
        if let Some(volume) = volume.filter(|_| input.outputs.has(Output::Stresses)) {
            let values = each().flat_map(|(field, charge)| field.virial.map(|x| 0.5 * charge * x / volume)).collect();
            arrays.insert(Output::Stresses, Array::new(&[atoms, 6], values));
        }
        Prediction {
            // In two levels, so that the rounding of many like terms stays below the finest accuracy.
            energy: energies.chunks(256).map(|energies| energies.iter().sum::<f64>()).sum(),
            energies,
            forces: each().map(|(field, charge)| scale(field.gradient, -charge)).collect(),
            stress: volume.map(|volume| self.virial.map(|x| COULOMB * x / volume)),
            arrays,
        }
    }
}

/// Adds `factor` times a term to a sum.
fn accumulate<const N: usize>(sum: &mut [f64; N], factor: f64, term: [f64; N]) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum += factor * term);
}

/// Scratch for as many of the threads as some work is worth waking.
fn workers<W: Default>(threads: usize, nanoseconds: f64) -> Vec<W> {
    const NANOSECONDS_A_THREAD: f64 = 100_000.0;
    (0..threads.min((nanoseconds / NANOSECONDS_A_THREAD) as usize).max(1)).map(|_| W::default()).collect()
}
