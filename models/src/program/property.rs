//! Numbers of a whole structure that a model has learnt beside its energy.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Feature;

/// A reduction of one number of each atom, taken back through the normalisers.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Property {
    /// As responses give it.
    pub name: String,
    /// One scalar.
    pub feature: Feature,
    /// From the atoms to the structure.
    pub reduction: Reduction,
    /// What a label went through, in this order, before it was learnt.
    pub normalisers: Vec<Normaliser>,
}

/// How the atoms' numbers become one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Reduction {
    Sum,
    Mean,
    Max,
}

/// A change of a label's origin and unit.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Normaliser {
    /// `(x − mean) / deviation`
    MeanStd { mean: f64, deviation: f64 },
    /// `x / rms`
    Rms(f64),
    /// `x / atoms`
    PerAtom,
    /// x less a number for each atom, by its atomic number.
    References(BTreeMap<u32, f64>),
}

/// `label = offset + factor × normalised`
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Affine {
    pub offset: f64,
    pub factor: f64,
}

impl Normaliser {
    /// What undoes some, for a structure with these atomic numbers.
    pub fn inverse(all: &[Self], numbers: &[u32]) -> Affine {
        all.iter().fold(Affine { offset: 0.0, factor: 1.0 }, |outer, normaliser| {
            let (offset, factor) = match normaliser {
                &Self::MeanStd { mean, deviation } => (mean, deviation),
                &Self::Rms(rms) => (0.0, rms),
                Self::PerAtom => (0.0, numbers.len() as f64),
                Self::References(each) => (numbers.iter().filter_map(|number| each.get(number)).sum(), 1.0),
            };
            Affine { offset: outer.offset + outer.factor * offset, factor: outer.factor * factor }
        })
    }
}

impl Property {
    /// Whether a name can stand as it is in JSON, extended XYZ and Python.
    pub fn is_name(name: &str) -> bool {
        name.len() <= 64
            && name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    }

    /// Its value from the atoms' numbers, and its derivative by each of those.
    pub fn evaluate(&self, numbers: &[u32], each: &[f64]) -> (f64, Vec<f64>) {
        let Affine { offset, factor } = Normaliser::inverse(&self.normalisers, numbers);
        let mut slopes = vec![0.0; each.len()];
        match self.reduction {
            Reduction::Sum => slopes.fill(factor),
            Reduction::Mean => slopes.fill(factor / each.len() as f64),
            Reduction::Max => (0..each.len())
                .max_by(|&a, &b| each[a].total_cmp(&each[b]))
                .into_iter()
                .for_each(|at| slopes[at] = factor),
        }
        (offset + each.iter().zip(&slopes).map(|(value, slope)| value * slope).sum::<f64>(), slopes)
    }
}
