//! What a model is and what it covers.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::{Condition, Embedding, Outputs, Structure, element};

/// The radius of the search that checks and weighs a structure for a model whose cutoff is not known.
const USUAL_CUTOFF: f64 = 5.0;

/// The floating-point type that a model computes in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Precision {
    /// Single precision.
    #[default]
    Float32,
    /// Double precision.
    Float64,
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Float32 => "float32",
            Self::Float64 => "float64",
        })
    }
}

impl FromStr for Precision {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &*text.to_lowercase() {
            "float32" => Ok(Self::Float32),
            "float64" => Ok(Self::Float64),
            _ => Err("use float32 or float64"),
        }
    }
}

/// What a user needs to know about a served model.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct Card {
    /// The name that requests use.
    pub name: String,
    /// The family, such as `MACE`.
    pub architecture: String,
    /// The atomic numbers that it covers.
    pub elements: Vec<u32>,
    /// The radius of its neighbour list, where known.
    pub cutoff: Option<f64>,
    /// The names of its heads: at least one.
    pub heads: Vec<String>,
    /// What it computes in.
    pub precision: Precision,
    /// The licence of its weights, where known.
    pub licence: Option<String>,
    /// The SHA-256 of its file, in hexadecimal.
    pub sha256: String,
    /// What it can be asked for.
    pub outputs: Outputs,
    /// What it reads besides the atoms, each with the whole numbers that it covers unless it takes any number.
    pub conditions: Vec<(Condition, Option<RangeInclusive<i32>>)>,
    /// Empty if it gives none.
    pub embedding: Embedding,
    /// The names of what it has learnt beside the energy.
    pub properties: Vec<String>,
    /// Whether its forces are the gradient of its energy, where known.
    pub conservative: Option<bool>,
    /// The models of a committee, or 1.
    pub members: usize,
    /// Those that it is served with, as the operator wrote them.
    pub terms: Vec<String>,
}

/// A request that a model cannot answer.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum CardError {
    #[error("atom {atom} is {}, which model {model:?} does not cover (it covers {covered})", element::name(*.number))]
    Element { atom: usize, number: u32, model: String, covered: String },
    #[error("model {model:?} has no head {head:?} (its heads are {heads:?})")]
    UnknownHead { model: String, head: String, heads: Vec<String> },
    #[error("model {model:?} has several heads, so name one of {heads:?}")]
    MissingHead { model: String, heads: Vec<String> },
    #[error("the {condition} is {value}, but model {model:?} covers the whole numbers from {} to {}", .covered.start(), .covered.end())]
    Condition { condition: Condition, value: f64, model: String, covered: RangeInclusive<i32> },
}

impl Card {
    /// The radius of the neighbour lists that it is given.
    pub fn reach(&self) -> f64 {
        self.cutoff.unwrap_or(USUAL_CUTOFF)
    }

    /// Checks that the model covers the charge and the spin.
    pub fn check_conditions(&self, structure: &Structure) -> Result<(), CardError> {
        for (condition, covered) in &self.conditions {
            let (condition, value) = (*condition, structure.condition(*condition));
            if let Some(covered) = covered.clone()
                && !(value.fract() == 0.0 && (f64::from(*covered.start())..=f64::from(*covered.end())).contains(&value))
            {
                return Err(CardError::Condition { condition, value, model: self.name.clone(), covered });
            }
        }
        Ok(())
    }

    /// Checks that the model covers every atom.
    pub fn check_elements(&self, structure: &Structure) -> Result<(), CardError> {
        let numbers = structure.numbers();
        match numbers.iter().position(|number| !self.elements.contains(number)) {
            None => Ok(()),
            Some(atom) => Err(CardError::Element {
                atom,
                number: numbers[atom],
                model: self.name.clone(),
                covered: element::list(&self.elements),
            }),
        }
    }

    /// The index of a head. A sole head needs no name.
    pub fn head(&self, name: Option<&str>) -> Result<usize, CardError> {
        match name {
            None if self.heads.len() == 1 => Ok(0),
            None => Err(CardError::MissingHead { model: self.name.clone(), heads: self.heads.clone() }),
            Some(name) => self.heads.iter().position(|head| head == name).ok_or_else(|| CardError::UnknownHead {
                model: self.name.clone(),
                head: name.chars().take(100).collect(),
                heads: self.heads.clone(),
            }),
        }
    }
}
