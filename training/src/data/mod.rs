//! Structures with the labels that a model should give them.

pub mod doubts;
mod keys;
mod reader;
mod split;
mod units;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use mlipd_atoms::vector::{Vector, norm};
use mlipd_atoms::{NeighbourError, NeighbourList, Structure};

pub use self::keys::Keys;
pub use self::reader::{Reader, Reading};
pub use self::split::Sets;
pub use self::units::Units;

/// A file of samples.
#[derive(Debug, Default)]
pub struct Origin {
    /// As messages give it.
    pub name: String,
    /// Whether the user or the file has said what its energies or forces are in.
    pub has_units: bool,
    /// The same for its stresses.
    pub has_stress_unit: bool,
}

/// A frame with one label at least.
#[derive(Debug, Clone)]
pub struct Sample {
    /// With its charge and spin.
    pub structure: Structure,
    /// Its file.
    pub origin: Arc<Origin>,
    /// Its place there, from 0.
    pub frame: usize,
    /// The total.
    pub energy: Option<f64>,
    /// For each atom.
    pub forces: Option<Vec<Vector>>,
    /// In Voigt's order, with ASE's sign.
    pub stress: Option<[f64; 6]>,
    /// By name.
    pub properties: BTreeMap<String, f64>,
    /// Whether it is one atom in a vacuum, whose energy is a reference.
    pub is_isolated: bool,
    /// The charge of each atom, or none. Only a term reads them.
    pub charges: Vec<f64>,
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: frame {}", self.origin.name, self.frame)
    }
}

/// Each atom's atomic number, with the distance to its nearest neighbour, or `sight` if that is further.
pub fn nearest(structure: &Structure, sight: f64) -> Result<Vec<(u32, f64)>, NeighbourError> {
    let list = NeighbourList::new(structure, sight, usize::MAX)?;
    let distance = |atom: usize| list.of(atom).iter().map(|other| norm(other.vector)).fold(sight, f64::min);
    Ok(structure.numbers().iter().copied().zip((0..).map(distance)).collect())
}

/// Up to so many, at even steps.
pub fn spread<T>(items: &[T], most: usize) -> impl Iterator<Item = &T> {
    items.iter().step_by(items.len().div_ceil(most).max(1))
}

pub(crate) fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

/// The atomic numbers in some samples, in order.
pub fn elements<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Vec<u32> {
    let all = samples.into_iter().flat_map(|sample| sample.structure.numbers());
    all.copied().collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}
