//! Signs that a file is in other units than it is taken to be.
//!
//! A strong sign is an error, unless the unit has been declared. Then it is a warning, as a weak one is.

use std::collections::BTreeMap;

use mlipd_atoms::Prediction;

use super::{Sample, median, spread};
use crate::{Console, Error, Result};

/// So many frames of a file are looked at.
const FRAMES: usize = 32;

/// In eV/Å. Molecules at 500 K have 0.7, which is 16 in kcal/mol/Å.
const LARGE_FORCE: f64 = 5.0;

/// In eV/Å³. The centre of the Earth has a little more.
const LARGE_STRESS: f64 = 2.0;

const STRESS_REMEDY: &str = "--stress-unit, where --stress-unit=-kbar is VASP's";

/// In Å³. No crystal has so much for an atom.
const BOX: f64 = 250.0;

/// Fewer numbers can be in proportion by chance.
const NUMBERS: usize = 24;

/// Some that are spread evenly through each file.
pub fn some<'a, T: Copy>(items: impl IntoIterator<Item = T>, sample: impl Fn(T) -> &'a Sample) -> Vec<Vec<T>> {
    let mut files = BTreeMap::<&str, Vec<T>>::new();
    for item in items.into_iter().filter(|&item| !sample(item).is_isolated) {
        files.entry(&sample(item).origin.name).or_default().push(item);
    }
    files.into_values().map(|all| spread(&all, FRAMES).copied().collect()).collect()
}

fn raise(sample: &Sample, (problem, remedy): (String, &str), may_pass: bool, console: &mut dyn Console) -> Result<()> {
    let text = format!("{}: {problem}", sample.origin.name);
    if may_pass {
        console.warn(&format!("{text}; check the units ({remedy})"));
        return Ok(());
    }
    Err(Error::Data(format!("{text}. Say what they are in, even if that is eV and Å: {remedy}")))
}

/// From the numbers alone, which are all of one file.
pub(super) fn of_sizes(samples: &[Sample], has_length: bool, console: &mut dyn Console) -> Result<()> {
    let Some(some) = some(samples, |sample| sample).pop() else { return Ok(()) };
    let (mut nearest, mut of_hydrogen) = (Vec::new(), Vec::new());
    for Sample { structure, .. } in &some {
        let is_organic = structure.numbers().iter().any(|number| (6..=8).contains(number));
        for (number, distance) in super::nearest(structure, 2.5).unwrap_or_default() {
            nearest.push(distance);
            of_hydrogen.extend((number == 1 && is_organic).then_some(distance));
        }
    }
    if let Some(distance) = median(nearest).filter(|&distance| distance < 0.5) {
        let problem =
            format!("its atoms are about {distance:.3} Å from their neighbours, as if the positions were in nm");
        raise(some[0], (problem, "--length-unit nm"), has_length, console)?;
    }
    // Hydrides and adsorbed atoms have such distances too.
    if let Some(distance) = median(of_hydrogen).filter(|distance| (1.75..2.15).contains(distance) && !has_length) {
        let name = &some[0].origin.name;
        console.warn(&format!("{name}: its H atoms are about {distance:.2} Å from their neighbours; if that is bohr, give --length-unit bohr"));
    }
    let is_boxed = |Sample { structure, is_isolated, .. }: &&Sample| {
        !is_isolated && structure.atoms() == 1 && structure.cell().volume().is_some_and(|volume| volume > BOX)
    };
    if let Some(sample) = samples.iter().find(is_boxed) {
        console.warn(&format!(
            "{sample}: it is one atom in a large cell; config_type=IsolatedAtom would make it a reference"
        ));
    }
    let stresses = some.iter().flat_map(|sample| sample.stress.iter().flat_map(|stress| &stress[..3]));
    if let Some(stress) = median(stresses.map(|stress| stress.abs()).collect()).filter(|&stress| stress > LARGE_STRESS)
    {
        let problem = format!("its stresses are about {stress:.0} eV/Å³, as if they were in GPa or kbar");
        raise(some[0], (problem, STRESS_REMEDY), some[0].origin.has_stress_unit, console)?;
    }
    let forces = some.iter().flat_map(|sample| sample.forces.iter().flatten().flatten());
    match median(forces.map(|force| force.abs()).collect()).filter(|&force| force > LARGE_FORCE) {
        Some(force) => {
            let problem = format!("its forces are about {force:.0} eV/Å, as if they were in kcal/mol or kJ/mol");
            raise(some[0], (problem, "--energy-unit kcal/mol"), some[0].origin.has_units, console)
        }
        None => Ok(()),
    }
}

/// The factor between the sizes of labels and predictions if it is far from 1, and whether they are in proportion.
fn strange_factor(pairs: &[(f64, f64)]) -> Option<(f64, bool)> {
    let sum = |product: fn(&(f64, f64)) -> f64| pairs.iter().map(product).sum::<f64>();
    let (labels, both, predictions) = (sum(|(a, _)| a * a), sum(|(a, b)| a * b), sum(|(_, b)| b * b));
    let cosine = both / (labels * predictions).sqrt();
    let factor = (labels / predictions).sqrt() * if cosine < -0.4 { -1.0 } else { 1.0 };
    let is_strange = pairs.len() >= 4 && cosine.is_finite() && !(0.125..8.0).contains(&factor);
    is_strange.then_some((factor, pairs.len() >= NUMBERS && cosine.abs() > 0.8))
}

/// From what a model that knows some chemistry gives for some samples of one file.
pub fn of_predictions(compared: &[(&Sample, &Prediction)], console: &mut dyn Console) -> Result<()> {
    let Some(&(first, _)) = compared.first() else { return Ok(()) };
    let (mut forces, mut stresses, mut energies, mut earlier) = (Vec::new(), Vec::new(), Vec::new(), BTreeMap::new());
    for (sample, prediction) in compared {
        forces.extend(sample.forces.iter().flatten().flatten().copied().zip(prediction.forces.concat()));
        stresses.extend(sample.stress.into_iter().flatten().zip(prediction.stress.into_iter().flatten()));
        // Only differences between structures of the same atoms mean the same at every level of theory.
        let mut atoms = sample.structure.numbers().to_vec();
        atoms.sort_unstable();
        let pair = sample.energy.and_then(|label| Some((label, earlier.insert(atoms, (label, prediction.energy))?)));
        energies.extend(pair.map(|(label, before)| (label - before.0, prediction.energy - before.1)));
    }
    let origin = &first.origin;
    let all = [
        (
            "forces",
            forces,
            origin.has_units,
            "--energy-unit or --forces-unit, where --forces-unit=-eV/A stands for gradients",
        ),
        ("differences of energy", energies, origin.has_units, "--energy-unit"),
        ("stresses", stresses, origin.has_stress_unit, STRESS_REMEDY),
    ];
    for (name, pairs, is_declared, remedy) in all {
        if let Some((factor, is_sure)) = strange_factor(&pairs) {
            raise(
                first,
                (format!("its {name} are about {factor:.3} times the model's"), remedy),
                is_declared || !is_sure,
                console,
            )?;
        }
    }
    Ok(())
}
