//! Grimme's DFT-D3 dispersion correction.

use crate::terms::{Context, Input, Needs, Part, Term, TermError};

/// How the correction fades at short distances.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Damping {
    /// Becke and Johnson's, to a finite value.
    #[default]
    BeckeJohnson,
    /// Chai and Head-Gordon's, to zero.
    Zero,
}

/// What a caller says, not yet checked. Parameters are in atomic units, as they are published, and cutoffs in Å.
#[derive(Debug, Clone, PartialEq, Default)]
#[allow(missing_docs)]
pub struct Settings {
    /// Empty if the parameters are given. Those given beside it replace the functional's.
    pub functional: String,
    pub damping: Damping,
    pub s6: Option<f64>,
    pub s8: Option<f64>,
    pub a1: Option<f64>,
    pub a2: Option<f64>,
    pub rs6: Option<f64>,
    pub rs8: Option<f64>,
    pub alpha: Option<f64>,
    pub three_body: bool,
    pub s9: Option<f64>,
    pub cutoff: Option<f64>,
    pub coordination_cutoff: Option<f64>,
    pub three_body_cutoff: Option<f64>,
    /// The width, inside each cutoff, over which what it cuts goes smoothly to zero.
    pub smoothing: f64,
}

/// The term.
#[derive(Debug, Clone)]
pub struct D3 {}

impl D3 {
    /// Checks the settings.
    pub fn new(_: &Settings) -> Result<Self, TermError> {
        todo!()
    }
}

impl Term for D3 {
    fn needs(&self, _: &Input, _: &dyn Fn(f64) -> f64) -> Result<Needs, TermError> {
        todo!()
    }

    fn evaluate(&self, _: &Input, _: &Context) -> Result<Vec<Part>, TermError> {
        todo!()
    }
}
