//! The electrostatic energy of charges on the atoms.

use crate::terms::{Context, Input, Needs, Part, Term, TermError};

/// How the sum is taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Over all pairs of a structure that is not periodic.
    Direct,
    /// The damped shifted force approximation.
    Dsf,
    /// Ewald's sum.
    Ewald,
    /// Smooth particle-mesh Ewald.
    Pme,
}

/// What a caller says, not yet checked. Lengths are in Å.
#[derive(Debug, Clone, PartialEq, Default)]
#[allow(missing_docs)]
pub struct Settings {
    pub cutoff: Option<f64>,
    pub alpha: Option<f64>,
    pub accuracy: Option<f64>,
    pub mesh_spacing: Option<f64>,
    /// Along the caller's three cell vectors.
    pub mesh: Option<[u32; 3]>,
    pub spline_order: Option<u32>,
}

/// The term.
#[derive(Debug, Clone)]
pub struct Coulomb {}

impl Coulomb {
    /// Checks the settings.
    pub fn new(_: Method, _: &Settings) -> Result<Self, TermError> {
        todo!()
    }
}

impl Term for Coulomb {
    fn needs(&self, _: &Input, _: &dyn Fn(f64) -> f64) -> Result<Needs, TermError> {
        todo!()
    }

    fn evaluate(&self, _: &Input, _: &Context) -> Result<Vec<Part>, TermError> {
        todo!()
    }
}
