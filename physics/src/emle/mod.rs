//! EMLE: a molecule among point charges.

use std::path::Path;
use std::sync::Arc;

use mlipd_models::ani::Ani;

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

impl std::str::FromStr for AlphaMode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "species" => Ok(Self::Species),
            "reference" => Ok(Self::Reference),
            _ => Err("alpha_mode is species or reference"),
        }
    }
}

/// A trained model, ready to evaluate.
#[derive(Debug)]
pub struct Model {}

impl Model {
    /// Reads a `.mat` file, which says the mode unless that is given. The error is for users, and has no path in it.
    pub fn load(_: &Path, _: Option<AlphaMode>) -> Result<Self, String> {
        todo!()
    }

    /// Of its file, in hexadecimal.
    pub fn sha256(&self) -> &str {
        todo!()
    }

    /// The one in use.
    pub fn alpha_mode(&self) -> AlphaMode {
        todo!()
    }

    /// The atomic numbers that it covers.
    pub fn elements(&self) -> &[u32] {
        todo!()
    }
}

/// Whether a model's descriptors are those that EMLE reads.
pub fn reads_descriptors_of(_: &Ani) -> bool {
    todo!()
}

/// The term.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Emle {
    pub model: Arc<Model>,
    pub method: Method,
}

impl Term for Emle {
    fn needs(&self, _: &Input, _: &dyn Fn(f64) -> f64) -> Result<Needs, TermError> {
        todo!()
    }

    fn evaluate(&self, _: &Input, _: &Context) -> Result<Vec<Part>, TermError> {
        todo!()
    }
}
