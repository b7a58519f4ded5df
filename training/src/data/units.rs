//! The units that labels may be in. The factors are ASE's, from CODATA 2014.

use serde::{Deserialize, Serialize};

const ENERGIES: [(&[&str], f64); 6] = [
    (&["ev"], 1.0),
    (&["mev"], 1e-3),
    (&["kcal/mol"], 0.043_364_103_900_593_22),
    (&["kj/mol"], 0.010_364_269_574_711_572),
    (&["hartree", "ha", "eh"], 27.211_386_024_367_243),
    (&["rydberg", "ry"], 13.605_693_012_183_622),
];

const LENGTHS: [(&[&str], f64); 3] =
    [(&["å", "a", "ang", "angstrom"], 1.0), (&["bohr"], 0.529_177_210_563_841_1), (&["nm"], 10.0)];

const GPA: f64 = 0.006_241_509_125_883_258;

const PRESSURES: [(&[&str], f64); 3] = [(&["gpa"], GPA), (&["kbar"], GPA / 10.0), (&["bar"], GPA / 1e4)];

/// What the user has declared.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
#[allow(missing_docs)]
pub struct Units {
    pub energy: Option<String>,
    pub length: Option<String>,
    pub forces: Option<String>,
    pub stress: Option<String>,
}

/// What a file's numbers are multiplied by.
#[derive(Clone, Copy)]
pub(super) struct Factors {
    pub energy: f64,
    pub length: f64,
    pub forces: f64,
    pub stress: f64,
}

fn find(table: &[(&[&str], f64)], text: &str) -> Option<f64> {
    table.iter().find(|(names, _)| names.contains(&text.trim())).map(|&(_, factor)| factor)
}

/// An energy over a power of a length.
fn quotient(text: &str, power: i32) -> Option<f64> {
    let (energy, length) = text.rsplit_once('/')?;
    Some(find(&ENERGIES, energy)? / find(&LENGTHS, length)?.powi(power))
}

/// A minus sign stands for gradients in place of forces, or for stress that is positive under compression.
fn signed(text: &str, size: impl Fn(&str) -> Option<f64>) -> Option<f64> {
    text.strip_prefix('-').map_or_else(|| size(text), |rest| size(rest).map(|size| -size))
}

fn stress(text: &str) -> Option<f64> {
    let cubed = ["^3", "**3", "³", "3"].iter().find_map(|ending| text.strip_suffix(ending));
    find(&PRESSURES, text).or_else(|| quotient(cubed?, 3))
}

impl Units {
    /// Forces and stress are in the energy and the length unless they have units of their own.
    pub(super) fn factors(&self) -> Result<Factors, String> {
        let factor =
            |unit: &Option<String>, default: f64, size: &dyn Fn(&str) -> Option<f64>, (kind, known): (&str, &str)| {
                let Some(text) = unit else { return Ok(default) };
                size(&text.to_lowercase()).ok_or_else(|| format!("{text:.40?} is no unit of {kind}; use {known}"))
            };
        let energy = factor(
            &self.energy,
            1.0,
            &|text| find(&ENERGIES, text),
            ("energy", "eV, meV, kcal/mol, kJ/mol, hartree or rydberg"),
        )?;
        let length = factor(&self.length, 1.0, &|text| find(&LENGTHS, text), ("length", "angstrom, bohr or nm"))?;
        let of_forces = |text: &str| signed(text, |text| quotient(text, 1));
        Ok(Factors {
            energy,
            length,
            forces: factor(
                &self.forces,
                energy / length,
                &of_forces,
                ("force", "an energy over a length, such as hartree/bohr"),
            )?,
            stress: factor(
                &self.stress,
                energy / length.powi(3),
                &|text| signed(text, stress),
                ("stress", "GPa, kbar, bar, or such as eV/A^3"),
            )?,
        })
    }

    /// Whether they are all known.
    pub fn check(&self) -> Result<(), String> {
        self.factors().map(drop)
    }
}
