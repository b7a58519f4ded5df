//! EMLE: a molecule among point charges. Zinovjev, J. Chem. Theory Comput. 19, 1888 (2023).
//!
//! Regressions on ANI-2x's descriptor give each atom a valence width, an electronegativity and a ratio of
//! polarisability to volume. Equilibration gives the charges, and with those the polarisabilities. The point charges
//! act on cores and valence shells, which is the static energy, and induce dipoles, which is the induced one.
//!
//! Within this module, lengths are in Å and energies in e²/Å.

mod dense;
mod descriptor;
mod equilibration;
mod induction;
mod model;
mod region;
mod regression;
mod surroundings;

use std::str::FromStr;
use std::sync::Arc;

use mlipd_atoms::vector::Vector;
use mlipd_atoms::{Prediction, element};
use mlipd_models::emle::COMPONENTS;

use self::dense::PRODUCT_NANOSECONDS;
pub use self::descriptor::reads_descriptors_of;
use self::descriptor::{ANGULAR_CUTOFF, CUTOFF};
pub use self::model::Model;
use self::region::Region;
use self::surroundings::{MAX_RUNS, PAIR_NANOSECONDS};
use crate::ani::MAX_ANGULAR_NEIGHBOURS;
use crate::terms::{Context, Input, Needs, Part, Term, TermError};

/// What the point charges act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Method {
    /// The predicted cores and valence shells, and the dipoles that they induce.
    #[default]
    Electrostatic,
    /// The cores and shells alone.
    Nonpol,
    /// The predicted charges, as points.
    Mechanical,
    /// The caller's charges on the atoms.
    Mm,
}

/// Where the ratio of an atom's polarisability to its volume comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AlphaMode {
    /// Its element.
    Species,
    /// A regression on its surroundings.
    Reference,
}

impl FromStr for AlphaMode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "species" => Ok(Self::Species),
            "reference" => Ok(Self::Reference),
            _ => Err("alpha_mode is species or reference"),
        }
    }
}

/// The term.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Emle {
    pub model: Arc<Model>,
    pub method: Method,
}

/// The gradient of one part of the energy by what belongs to one atom. Each step back passes some on to the others.
#[derive(Debug, Clone, Copy, Default)]
struct Gradient {
    position: Vector,
    charge: f64,
    width: f64,
    electronegativity: f64,
    ratio_root: f64,
}

impl Emle {
    fn check(&self, Input { structure, charges, .. }: &Input) -> Result<(), String> {
        if structure.cell().periodic().contains(&true) {
            return Err(format!(
                "EMLE is not periodic, and the structure's pbc is {:?}; make no axis periodic, and give the \
                 surroundings as point charges",
                structure.cell().periodic()
            ));
        }
        let (numbers, covered) = (structure.numbers(), self.model.elements());
        if let Some(atom) = numbers.iter().position(|number| !covered.contains(number)) {
            let (name, covered) = (element::name(numbers[atom]), element::list(covered));
            return Err(format!("atom {atom} is {name}, which the EMLE model does not cover (it covers {covered})"));
        }
        if self.method == Method::Mm && charges.is_empty() {
            return Err(
                "EMLE's method \"mm\" needs a charge for each atom; give those, or use \"mechanical\"".to_owned()
            );
        }
        Ok(())
    }
}

impl Term for Emle {
    fn needs(&self, input: &Input, neighbours: &dyn Fn(f64) -> f64) -> Result<Needs, TermError> {
        self.check(input).map_err(TermError::Invalid)?;
        let (atoms, charges) = (input.structure.atoms() as f64, input.point_charges.charges.len() as f64);
        let (near, close) = (neighbours(CUTOFF), neighbours(ANGULAR_CUTOFF).min(MAX_ANGULAR_NEIGHBOURS as f64));
        // The dipoles' matrix has three rows for an atom, beside that of the charges.
        let induced = self.method == Method::Electrostatic && charges > 0.0;
        let rows = if induced { 3.0 * atoms } else { 0.0 };
        let weights = self.model.weights() as f64;
        let each_atom = 15_000.0 + 300.0 * near + 100.0 * close * close + 1.5 * PRODUCT_NANOSECONDS * weights;
        let nanoseconds = atoms * (each_atom + 40.0 * atoms + 15.0 * rows)
            + PRODUCT_NANOSECONDS * (atoms.powi(3) + rows.powi(3)) / 6.0
            + charges * (10.0 + 2.0 * PAIR_NANOSECONDS * atoms)
            + 0.5 * weights;
        // An atom has its descriptor, the model's copies of that, its overlaps, and its sums for each run of charges.
        let numbers = 7 * COMPONENTS + 3 * self.model.weights() / self.model.components.len() + 9 * MAX_RUNS;
        let matrices = (atoms.powi(2) + rows.powi(2)) * size_of::<f64>() as f64 / 2.0;
        let bytes = atoms * ((numbers * size_of::<f64>()) as f64 + 400.0 * near) + 1.1 * matrices + 48.0 * charges;
        Ok(Needs { nanoseconds, bytes, ..Needs::default() })
    }

    fn evaluate(&self, input: &Input, context: &Context) -> Result<Vec<Part>, TermError> {
        let predictions = Region::new(self, input, context)?.predict()?;
        if !predictions.iter().all(Prediction::is_finite) {
            let problem =
                "EMLE's results overflow; check that the total charge and all other charges are in units of e";
            return Err(TermError::Invalid(problem.to_owned()));
        }
        let parts = ["emle_static", "emle_induced"].into_iter().zip(predictions);
        Ok(parts.map(|(name, prediction)| Part { name, prediction }).collect())
    }
}
