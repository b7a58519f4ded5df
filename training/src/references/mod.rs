//! Reference energies: one number for each element.

mod fit;

use std::collections::BTreeMap;

use mlipd_atoms::element;
use serde_json::Value;

pub use self::fit::{Fit, fit};
use crate::data::Sample;
use crate::{Error, Result};

/// By atomic number.
pub type Table = BTreeMap<u32, f64>;

/// Isolated atoms of one element may differ by so many eV.
const AGREEMENT: f64 = 1e-4;

fn table<'a>(entries: impl Iterator<Item = (&'a str, Option<f64>)>) -> Result<Table, String> {
    let mut table = Table::new();
    for (name, value) in entries {
        let number = element::number(name).or(name.parse().ok()).filter(|&number| element::symbol(number).is_some());
        let number = number.ok_or_else(|| format!("{name:.20?} is no element's symbol or atomic number"))?;
        let value = value.filter(|value| value.abs() < 1e15).ok_or_else(|| format!("{name} has no finite number"))?;
        if table.insert(number, value).is_some() {
            return Err(format!("{} comes twice", element::name(number)));
        }
    }
    Some(table).filter(|table| !table.is_empty()).ok_or("it has no element".to_owned())
}

pub(crate) fn from_json(value: &Value) -> Result<Table, String> {
    let entries = value.as_object().ok_or("it is not a JSON object of elements and their numbers")?;
    table(entries.iter().map(|(name, value)| (&**name, value.as_f64())))
}

/// A JSON object, or lines of an element and its number, in which `#` begins a comment.
pub fn parse(text: &str) -> Result<Table, String> {
    if text.trim_start().starts_with(['{', '[']) {
        return from_json(&serde_json::from_str(text).map_err(|error| format!("its JSON is damaged: {error}"))?);
    }
    let is_gap = |c: char| c.is_whitespace() || ",:=".contains(c);
    let lines = text
        .split(['\n', '\r'])
        .filter_map(|line| line.split('#').next())
        .map(str::trim)
        .filter(|line| !line.is_empty());
    let entries = lines.map(|line| line.split_once(is_gap).unwrap_or((line, "")));
    table(entries.map(|(name, value)| (name, value.trim_matches(is_gap).parse().ok())))
}

/// The energies of the isolated atoms among some samples.
pub fn isolated<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> Result<Table> {
    let mut table = Table::new();
    for (sample, energy) in
        samples.into_iter().filter(|each| each.is_isolated).filter_map(|each| Some((each, each.energy?)))
    {
        let number = sample.structure.numbers()[0];
        let first = *table.entry(number).or_insert(energy);
        if (first - energy).abs() > AGREEMENT {
            let name = element::name(number);
            return Err(Error::Data(format!(
                "{sample}: an isolated {name} has {energy} eV here, but {first} eV in an earlier frame"
            )));
        }
    }
    Ok(table)
}
