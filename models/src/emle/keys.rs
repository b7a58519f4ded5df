//! A file's variables, by key, with their shapes and values checked.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::matlab::{self, Variable};

const KNOWN: [&str; 11] =
    ["a_QEq", "a_Thole", "aev_mask", "chi_ref", "k_Z", "n_ref", "q_core", "ref_aev", "s_ref", "species", "sqrtk_ref"];

pub(super) struct Keys<'a>(BTreeMap<String, Option<Variable<'a>>>);

/// A variable of the expected shape.
pub(super) struct Table<'a> {
    key: &'a str,
    variable: &'a Variable<'a>,
}

impl<'a> Keys<'a> {
    /// Any other key may change the physics, so none is passed over.
    pub fn new(bytes: &'a [u8]) -> Result<Self, String> {
        let variables = matlab::variables(bytes)?;
        let unknown: Vec<_> = variables.keys().filter(|key| !KNOWN.contains(&key.as_str())).take(10).collect();
        if !unknown.is_empty() {
            return Err(format!(
                "it has the keys {unknown:?}, which mlipd does not know and which may change the results; it is from \
                 a later release of EMLE, or no EMLE model (the known keys are {})",
                KNOWN.join(", ")
            ));
        }
        Ok(Self(variables))
    }

    pub fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    fn variable(&self, key: &str) -> Result<&Variable<'a>, String> {
        let variable = self.0.get(key).ok_or_else(|| format!("it lacks the key {key:?}, which an EMLE model has"))?;
        variable.as_ref().ok_or_else(|| format!("its key {key:?} is not an array of real numbers"))
    }

    /// How many numbers a key has.
    pub fn count(&self, key: &str) -> Result<usize, String> {
        Ok(self.variable(key)?.shape.iter().product())
    }

    /// Axes of length 1 do not count, since writers add and drop them.
    pub fn table(&'a self, key: &'a str, shape: &[usize]) -> Result<Table<'a>, String> {
        let (variable, counts) = (self.variable(key)?, |length: &&usize| **length != 1);
        match variable.shape.iter().filter(counts).eq(shape.iter().filter(counts)) {
            true => Ok(Table { key, variable }),
            false => Err(format!("its key {key:?} has the shape {:?}, not {shape:?}", variable.shape)),
        }
    }
}

impl Table<'_> {
    /// The first axis runs fastest.
    pub fn number(&self, index: usize, range: RangeInclusive<f64>) -> Result<f64, String> {
        let (key, value) = (self.key, self.variable.get(index));
        match range.contains(&value) {
            true => Ok(value),
            false => Err(format!(
                "its key {key:?} holds {value:?}, which is not a finite number from {} to {}",
                range.start(),
                range.end()
            )),
        }
    }

    pub fn whole_number(&self, index: usize, range: RangeInclusive<usize>) -> Result<usize, String> {
        let value = self.number(index, *range.start() as f64..=*range.end() as f64)?;
        let fraction = || format!("its key {:?} holds {value:?}, which is not a whole number", self.key);
        (value.fract() == 0.0).then_some(value as usize).ok_or_else(fraction)
    }
}
