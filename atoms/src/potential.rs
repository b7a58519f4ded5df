//! What every model offers: a card that describes it, and predictions for a batch.

use std::fmt;
use std::str::FromStr;

use crate::vector::Vector;
use crate::{NeighbourList, Structure, element};

/// A model, ready to evaluate.
pub trait Potential: Send + Sync {
    /// One prediction for each system of the batch, in order.
    ///
    /// Every system has passed [`Card::check_elements`] and [`Card::head`], and its neighbour list was built
    /// at the card's cutoff. A prediction does not depend on what else is in the batch.
    ///
    /// It uses up to `threads` of rayon's current pool. With 1 it stays on the calling thread. A panic leaves
    /// it fit for other batches.
    fn evaluate(&self, batch: &[System], threads: usize) -> Result<Vec<Prediction>, DeviceError>;

    /// Frees the working memory that it keeps from batch to batch.
    fn release(&self);
}

/// Why a device gave no predictions.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DeviceError {
    /// A smaller batch may fit.
    #[error("it is out of memory")]
    OutOfMemory,
    /// One structure is at fault, and the others can be served.
    #[error("an atom has {neighbours} neighbours, more than its limit of {limit}")]
    #[allow(missing_docs)]
    TooDense { neighbours: usize, limit: usize },
    /// It will give no more.
    #[error("it has failed: {0}")]
    Lost(String),
}

/// One entry of a batch.
#[derive(Debug, Clone)]
pub struct System {
    /// The atoms.
    pub structure: Structure,
    /// Their neighbours within the model's cutoff.
    pub neighbours: NeighbourList,
    /// An index into [`Card::heads`].
    pub head: usize,
}

/// What a model predicts for one structure.
#[derive(Debug, Clone, PartialEq)]
pub struct Prediction {
    /// The total energy.
    pub energy: f64,
    /// Each atom's energy. They sum to the total.
    pub energies: Vec<f64>,
    /// −dE/dx for each atom.
    pub forces: Vec<Vector>,
    /// Voigt stress, where the cell has a [volume](crate::Cell::volume).
    pub stress: Option<[f64; 6]>,
}

impl Prediction {
    /// The names of the fields, as requests and cards give them.
    pub const OUTPUTS: [&str; 4] = ["energy", "forces", "stress", "energies"];

    /// Whether every number is finite.
    pub fn is_finite(&self) -> bool {
        let vectors = self.forces.iter().flatten().chain(self.stress.iter().flatten());
        self.energy.is_finite() && vectors.chain(&self.energies).all(|x| x.is_finite())
    }
}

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
        match text {
            "float32" => Ok(Self::Float32),
            "float64" => Ok(Self::Float64),
            _ => Err("use float32 or float64"),
        }
    }
}

/// What a user needs to know about a served model.
#[derive(Debug, Clone, PartialEq)]
pub struct Card {
    /// The name that requests use.
    pub name: String,
    /// The family, such as `MACE`.
    pub architecture: String,
    /// The atomic numbers that it covers.
    pub elements: Vec<u32>,
    /// The radius of the neighbour list.
    pub cutoff: f64,
    /// The names of its heads: at least one.
    pub heads: Vec<String>,
    /// What it computes in.
    pub precision: Precision,
    /// The licence of its weights, where known.
    pub licence: Option<String>,
    /// The SHA-256 of its file, in hexadecimal.
    pub sha256: String,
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
}

impl Card {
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
