//! From the frames of one file to samples: which labels count, and in which units.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mlipd_atoms::vector::scale;
use mlipd_atoms::{Cell, Condition, Structure, StructureError, VOIGT};
use mlipd_files::Frame;

use super::keys::{Keys, Role};
use super::units::{Factors, Units};
use super::{Origin, Sample, doubts};
use crate::{Console, Error, Result};

/// Labels that differ by less than this share are the same, but for a file's rounding.
const SAME: f64 = 1e-9;

/// What the user has said about all files.
#[derive(Debug, Clone, Default)]
#[allow(missing_docs)]
pub struct Reading {
    pub keys: Keys,
    pub units: Units,
    /// The key of each property.
    pub properties: BTreeMap<String, String>,
}

impl Reading {
    /// Whether each key that the user has named has given a label in some file.
    pub fn check_found<'a>(&self, samples: impl Iterator<Item = &'a Sample> + Clone) -> Result<()> {
        let has = |sample: &Sample, role: Role| match role {
            Role::Forces => sample.forces.is_some(),
            Role::Stress | Role::Virial => sample.stress.is_some(),
            _ => sample.energy.is_some(),
        };
        match self.keys.given().find(|&(role, _)| !samples.clone().any(|sample| has(sample, role))) {
            Some((role, key)) => Err(Error::Data(format!("no frame has its {} under {key:?}", role.quantity()))),
            None => Ok(()),
        }
    }
}

type Key = (Role, String);

/// Takes frames one by one, and keeps only their numbers.
pub struct Reader<'a> {
    name: String,
    reading: &'a Reading,
    /// With what the file itself states.
    units: Units,
    /// Each without its labels, and in the file's length.
    frames: Vec<Sample>,
    /// Each candidate's numbers, by frame.
    labels: BTreeMap<Key, BTreeMap<usize, Vec<f64>>>,
    names: BTreeSet<String>,
    heads: BTreeSet<String>,
    has_weights: bool,
}

impl<'a> Reader<'a> {
    /// `name` is the file's.
    pub fn new(name: String, reading: &'a Reading) -> Self {
        let (frames, labels, names, heads) = Default::default();
        Self { name, reading, units: reading.units.clone(), frames, labels, names, heads, has_weights: false }
    }

    fn error(&self, problem: impl std::fmt::Display) -> Error {
        Error::Data(format!("{}: {problem}", self.name))
    }

    /// Takes the next frame.
    pub fn push(&mut self, frame: &Frame) -> Result<()> {
        let index = self.frames.len();
        for name in frame.labels() {
            let is_property = self.reading.properties.values().any(|key| key == name);
            for role in self.reading.keys.role(name).into_iter().chain(is_property.then_some(Role::Property)) {
                let numbers = if role == Role::Forces { frame.numbers(name) } else { frame.key_numbers(name) };
                let weights = role.weight_key().into_iter().chain(["config_weight"]);
                let weight: f64 = weights.filter_map(|key| frame.number(key)).product();
                self.has_weights |= weight != 0.0 && weight != 1.0;
                if let Some(numbers) = numbers.filter(|_| weight != 0.0) {
                    self.labels.entry((role, name.to_owned())).or_default().insert(index, numbers);
                }
            }
            if self.names.len() < 40 && !self.names.contains(name) {
                self.names.insert(name.to_owned());
            }
        }
        self.heads.extend(frame.info("head").map(str::to_owned));
        // sGDML's files state these.
        for (unit, key) in [(&mut self.units.energy, "e_unit"), (&mut self.units.length, "r_unit")] {
            *unit = unit.take().or_else(|| frame.info(key).map(str::to_owned));
        }
        let structure = Condition::ALL.into_iter().try_fold(frame.structure().clone(), |structure, condition| {
            let given = frame.number(condition.name()).or_else(|| frame.number(&format!("total_{}", condition.name())));
            structure.with_condition(condition, given)
        });
        let structure = structure.map_err(|error| self.error(format!("frame {index}: {error}")))?;
        let is_marked = frame.info("config_type").is_some_and(|kind| kind.to_lowercase().starts_with("isolated"));
        let is_neutral = structure.condition(Condition::Charge) == 0.0;
        let is_isolated =
            structure.atoms() == 1 && is_neutral && (is_marked || structure.cell().periodic() == [false; 3]);
        let (origin, energy, forces, stress, properties) = Default::default();
        let charges = frame.numbers("initial_charges").unwrap_or_default();
        self.frames.push(Sample {
            structure,
            origin,
            frame: index,
            energy,
            forces,
            stress,
            properties,
            is_isolated,
            charges,
        });
        Ok(())
    }

    /// The frames that have a label. The console is told which labels those are.
    pub fn finish(mut self, console: &mut dyn Console) -> Result<Vec<Sample>> {
        let factors = self.units.factors().map_err(|problem| self.error(problem))?;
        let Units { energy, length, forces, stress } = &self.units;
        let origin = Arc::new(Origin {
            name: self.name.clone(),
            has_units: energy.is_some() || forces.is_some(),
            has_stress_unit: stress.is_some(),
        });
        let (mut frames, has_length) = (std::mem::take(&mut self.frames), length.is_some());
        for sample in &mut frames {
            let scaled = rescaled(&sample.structure, factors.length);
            sample.structure = scaled.map_err(|error| self.error(format!("frame {}: {error}", sample.frame)))?;
            sample.origin = origin.clone();
        }

        let mut chosen = Vec::new();
        for quantity in ["energy", "forces", "stress"] {
            chosen.extend(self.choose(quantity, (&frames, factors), console)?.map(|key| (quantity, key)));
        }
        let properties = self.reading.properties.iter().map(|(name, key)| (&**name, (Role::Property, key.clone())));
        chosen.extend(properties.filter(|(_, key)| self.labels.contains_key(key)));
        let mut found = Vec::new();
        for (quantity, key) in chosen {
            let count = self.label(&mut frames, (quantity, &key), factors, console)?;
            let share = if count < frames.len() { format!(" on {count}") } else { String::new() };
            found.extend((count > 0).then(|| format!("{quantity} from {:?}{share}", key.1)));
        }
        let all = frames.len();
        frames.retain(|each| {
            each.energy.is_some() || each.forces.is_some() || each.stress.is_some() || !each.properties.is_empty()
        });
        let has = || format!("it has {:?}", self.names.iter().map(|name| format!("{name:.40}")).collect::<Vec<_>>());
        if frames.is_empty() {
            return Err(self.error(format!("no frame has an energy, forces or stress ({}); name them with --energy-key, --forces-key or --stress-key", has())));
        }
        let declared = [&self.units.energy, &self.units.length, &self.units.forces, &self.units.stress];
        let declared: Vec<&str> = declared.into_iter().filter_map(Option::as_deref).collect();
        let units = if declared.is_empty() { "eV and Å".to_owned() } else { declared.join(", ") };
        console.say(&format!("{}: {all} frames in {units}; {}", self.name, found.join(", ")));
        if frames.len() < all {
            console.warn(&format!("{}: {} frames have no label, and are left out", self.name, all - frames.len()));
        }
        for (role, key) in
            self.reading.keys.given().filter(|&(role, key)| !self.labels.contains_key(&(role, key.to_owned())))
        {
            // Files of isolated atoms seldom have more than energies.
            if role == Role::Energy || !frames.iter().all(|sample| sample.is_isolated) {
                console.warn(&format!("{}: no frame has its {} under {key:?} ({})", self.name, role.quantity(), has()));
            }
        }
        if self.has_weights {
            console.warn(&format!("{}: its frames have weights, of which only a 0 has any effect", self.name));
        }
        if self.heads.len() > 1 {
            console.warn(&format!(
                "{}: its frames name {} heads, and all are taken as one level of theory",
                self.name,
                self.heads.len()
            ));
        }
        doubts::of_sizes(&frames, has_length, console).map(|()| frames)
    }

    /// The label of a quantity. Of several that differ, the user must choose.
    fn choose(
        &self,
        quantity: &str,
        (frames, factors): (&[Sample], Factors),
        console: &mut dyn Console,
    ) -> Result<Option<Key>> {
        let mut keys: Vec<&Key> = self.labels.keys().filter(|(role, _)| role.quantity() == quantity).collect();
        let values = |key: &Key| {
            let all = self.labels[key].iter();
            all.flat_map(|(&frame, numbers)| {
                let numbers = converted(key.0, numbers, &frames[frame].structure, factors).ok().flatten();
                numbers.into_iter().flatten().map(move |number| (frame, number))
            })
            .collect::<Vec<_>>()
        };
        // Settings of the calculation have such names too, as `calculate_stress=T` has.
        if keys.len() > 1 && keys.iter().any(|key| !values(key).is_empty()) {
            keys.retain(|key| !values(key).is_empty());
        }
        let all: Vec<String> = keys.iter().map(|(_, name)| name.to_lowercase()).collect();
        let gives_way = |name: &str| {
            all.iter().any(|other| other == "energy" || *other == name.to_lowercase().replace("free_", ""))
        };
        keys.retain(|(role, name)| {
            *role != Role::FreeEnergy || !name.to_lowercase().contains("free_") || !gives_way(name)
        });
        let same = |a: &[(usize, f64)], b: &[(usize, f64)]| {
            a.len() == b.len()
                && a.iter().zip(b).all(|(a, b)| a.0 == b.0 && (a.1 - b.1).abs() <= SAME * (1.0 + a.1.abs()))
        };
        if keys.len() < 2 || keys.windows(2).all(|pair| same(&values(pair[0]), &values(pair[1]))) {
            return Ok(keys.first().copied().cloned());
        }
        let names: Vec<&str> = keys.iter().map(|(_, name)| &**name).collect();
        match console.choose(&format!("Which holds the {quantity} in {}?", self.name), &names) {
            Some(index) => Ok(Some(keys[index].clone())),
            None => {
                let other = if keys.iter().any(|(role, _)| *role == Role::Virial) { " or --virial-key" } else { "" };
                Err(self.error(format!(
                    "the {quantity} may be any of {names:?}, which differ or are on other frames; choose with --{quantity}-key{other}"
                )))
            }
        }
    }

    /// Gives the frames one label, and returns how many have it.
    fn label(
        &self,
        frames: &mut [Sample],
        (quantity, key): (&str, &Key),
        factors: Factors,
        console: &mut dyn Console,
    ) -> Result<usize> {
        let mut lacking = Vec::new();
        for (&index, numbers) in &self.labels[key] {
            let sample = &mut frames[index];
            let numbers = converted(key.0, numbers, &sample.structure, factors);
            match (key.0, numbers.map_err(|problem| self.error(format!("frame {index}: {:?} {problem}", key.1)))?) {
                (_, None) => lacking.push(index),
                (Role::Energy | Role::FreeEnergy, Some(numbers)) => sample.energy = Some(numbers[0]),
                (Role::Forces, Some(numbers)) => sample.forces = Some(numbers.as_chunks().0.to_vec()),
                (Role::Stress | Role::Virial, Some(numbers)) => sample.stress = numbers.try_into().ok(),
                (Role::Property, Some(numbers)) => _ = sample.properties.insert(quantity.to_owned(), numbers[0]),
            }
        }
        if let Some(first) = lacking.first() {
            let cause = if key.0.quantity() == "stress" { "no number, or has no periodic cell," } else { "no number" };
            let (name, count) = (&self.name, lacking.len());
            console.warn(&format!(
                "{name}: {:?} is {cause} in {count} frames, from frame {first}, and counts as missing there",
                key.1
            ));
        }
        Ok(self.labels[key].len() - lacking.len())
    }
}

fn rescaled(structure: &Structure, factor: f64) -> Result<Structure, StructureError> {
    let (cell, positions) = (structure.cell(), structure.positions().iter().map(|&position| scale(position, factor)));
    let cell = Cell::new(cell.vectors().map(|vector| scale(vector, factor)), cell.periodic())?;
    let plain = Structure::new(structure.numbers().to_vec(), positions.collect(), cell)?;
    Condition::ALL
        .into_iter()
        .try_fold(plain, |new, condition| new.with_condition(condition, structure.given(condition)))
}

/// A label in eV and Å, with stress in Voigt's order. None if it is all NaN, or a stress without a volume.
fn converted(role: Role, numbers: &[f64], structure: &Structure, factors: Factors) -> Result<Option<Vec<f64>>, String> {
    if numbers.iter().all(|number| number.is_nan()) {
        return Ok(None);
    }
    // Beyond this a square overflows in float32.
    if !numbers.iter().all(|number| number.abs() < 1e15) {
        return Err("holds what is not a finite number of a sensible size".to_owned());
    }
    let (factor, wanted) = match (role, structure.cell().volume()) {
        (Role::Energy | Role::FreeEnergy, _) => (factors.energy, 1),
        (Role::Property, _) => (1.0, 1),
        (Role::Forces, _) => (factors.forces, 3 * structure.atoms()),
        (_, None) => return Ok(None),
        (Role::Stress, _) => (factors.stress, 6),
        (Role::Virial, Some(volume)) => (-factors.energy / volume, 6),
    };
    match numbers.len() {
        9 if role.quantity() == "stress" => {
            Ok(Some(VOIGT.map(|[a, b]| factor * (numbers[3 * a + b] + numbers[3 * b + a]) / 2.0).into()))
        }
        found if found == wanted => Ok(Some(numbers.iter().map(|number| factor * number).collect())),
        found => Err(format!("has {found} numbers, where {wanted} belong")),
    }
}
