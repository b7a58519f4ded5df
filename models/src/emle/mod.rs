//! The `.mat` files of EMLE: Zinovjev, J. Chem. Theory Comput. 19, 1888 (2023). Their values are in atomic units.

mod keys;
mod matlab;

use std::fs::File;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::Path;

use mlipd_atoms::element;

use self::keys::Keys;
use self::matlab::MAX_BYTES;
use crate::source::sha256;

/// The atomic numbers of the species of ANI-2x's descriptor, in the order of its blocks.
pub const SPECIES: [u32; 7] = [1, 6, 7, 8, 16, 9, 17];

/// The components of that descriptor.
pub const COMPONENTS: usize = 1008;

/// Those of a radial block. The descriptor starts with one for each species.
const RADIAL: usize = 16;

/// A file that names no species has the first so many.
const DEFAULT_SPECIES: usize = 5;

/// Of one element. Fitting takes a time that grows as their cube, and the published models have at most 192.
const MAX_REFERENCES: usize = 4096;

/// Far wider than any physical value, and narrow enough that no product of a few overflows.
const ANY: RangeInclusive<f64> = -1e6..=1e6;
const POSITIVE: RangeInclusive<f64> = 1e-6..=1e6;

/// What a file holds.
#[derive(Debug, Clone, PartialEq)]
pub struct Emle {
    /// The components of the descriptor that the regressions read, ascending. There is at least one.
    pub components: Vec<usize>,
    /// Those that have references. There is at least one, and each is among [`SPECIES`].
    pub elements: Vec<Element>,
    /// From a valence width to that of the atom's Gaussian in charge equilibration.
    pub a_qeq: f64,
    /// The reach of Thole's damping.
    pub a_thole: f64,
}

/// An element's constants, and what its regressions are fitted to.
#[derive(Debug, Clone, PartialEq)]
pub struct Element {
    /// Its atomic number.
    pub number: u32,
    /// The charge of its core.
    pub core: f64,
    /// k, the ratio of polarisability to volume.
    pub ratio: f64,
    /// `[reference][component]`
    pub descriptors: Vec<f64>,
    /// The valence width s of each reference.
    pub widths: Vec<f64>,
    /// The χ of each reference.
    pub electronegativities: Vec<f64>,
    /// The √k of each reference, if the file has those.
    pub ratio_roots: Option<Vec<f64>>,
}

/// Reads a file, and gives its SHA-256 in hexadecimal too. The error is for users, and has no path in it.
pub fn read(path: &Path) -> Result<(Emle, String), String> {
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound => "there is no such file".to_owned(),
        _ => format!("it cannot be read: {error}"),
    };
    // Asked before opening, which waits for ever on a FIFO.
    let metadata = path.metadata().map_err(failed)?;
    if !metadata.is_file() {
        let what = if metadata.is_dir() { "a folder" } else { "not a regular file" };
        return Err(format!("it is {what}; name the .mat file of an EMLE model"));
    }
    if metadata.len() > MAX_BYTES as u64 {
        return Err(format!("it has {} bytes, and an EMLE model has at most {} MiB", metadata.len(), MAX_BYTES >> 20));
    }
    let mut bytes = Vec::with_capacity(metadata.len() as usize);
    File::open(path).and_then(|file| file.take(metadata.len()).read_to_end(&mut bytes)).map_err(failed)?;
    Ok((Emle::parse(&bytes)?, sha256(&bytes)))
}

impl Emle {
    /// From the bytes of a MATLAB 5 file, plain or compressed.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let keys = Keys::new(bytes)?;
        let (numbers, mask, mut components) = (species(&keys)?, keys.table("aev_mask", &[COMPONENTS])?, Vec::new());
        for component in 0..COMPONENTS {
            components.extend((mask.whole_number(component, 0..=1)? == 1).then_some(component));
        }
        let elements = (0..numbers.len()).filter_map(|row| element(&keys, &numbers, row, components.len()).transpose());
        let elements = elements.collect::<Result<Vec<_>, _>>()?;
        if components.is_empty() || elements.is_empty() {
            return Err("its key \"aev_mask\" or \"n_ref\" is all zeros, so it can predict nothing".to_owned());
        }
        let [a_qeq, a_thole] = ["a_QEq", "a_Thole"].map(|key| keys.table(key, &[1])?.number(0, POSITIVE));
        let emle = Self { components, elements, a_qeq: a_qeq?, a_thole: a_thole? };
        emle.check_blocks(&numbers)?;
        Ok(emle)
    }

    /// Whether its √k look like those of later releases, which are factors near 1 that correct the element's k.
    ///
    /// No key says so. But here their squares lie around that k, which is about 0.2 for all elements but hydrogen.
    pub fn has_relative_ratios(&self) -> bool {
        let (mut from_one, mut from_ratio) = (0.0, 0.0);
        for Element { ratio, ratio_roots, .. } in &self.elements {
            let Some(roots) = ratio_roots else { return false };
            let mean = roots.iter().map(|root| root * root).sum::<f64>() / roots.len() as f64;
            (from_one, from_ratio) = (from_one + mean.ln().abs(), from_ratio + (mean / ratio).ln().abs());
        }
        from_ratio > 2.0 * from_one + 0.5
    }

    /// The descriptor's blocks could also follow the file's own species. Where that differs, the references must rule
    /// it out, by using a block that the file has no species for.
    fn check_blocks(&self, numbers: &[u32]) -> Result<(), String> {
        let beyond = RADIAL * numbers.len()..RADIAL * SPECIES.len();
        let mut values = self.elements.iter().flat_map(|of| of.descriptors.iter().zip(self.components.iter().cycle()));
        if SPECIES.starts_with(numbers) || values.any(|(&value, component)| value != 0.0 && beyond.contains(component))
        {
            return Ok(());
        }
        Err(format!(
            "its key \"species\" is {numbers:?}, and its descriptors seem to have their blocks in that order; mlipd \
             has only that of ANI-2x, {SPECIES:?}"
        ))
    }
}

/// The atomic number of each row of the tables.
fn species(keys: &Keys) -> Result<Vec<u32>, String> {
    if !keys.has("species") {
        return Ok(SPECIES[..DEFAULT_SPECIES].to_vec());
    }
    let count = keys.count("species")?;
    if count == 0 {
        return Err("its key \"species\" is empty".to_owned());
    }
    let (table, mut numbers) = (keys.table("species", &[count])?, Vec::new());
    for row in 0..count {
        let number = table.whole_number(row, 1..=118)? as u32;
        if !SPECIES.contains(&number) || numbers.contains(&number) {
            let (name, covered) = (element::name(number), element::list(&SPECIES));
            return Err(format!("its key \"species\" has {name}, which is there twice or is not one of {covered}"));
        }
        numbers.push(number);
    }
    Ok(numbers)
}

/// One row of the tables, unless it has no references. What lies beyond their count is padding, and is not read.
fn element(keys: &Keys, numbers: &[u32], row: usize, components: usize) -> Result<Option<Element>, String> {
    let rows = numbers.len();
    let columns = keys.count("s_ref")? / rows;
    let count = keys.table("n_ref", &[rows])?.whole_number(row, 0..=MAX_REFERENCES)?;
    keys.table("s_ref", &[rows, columns])?;
    let (table, mut descriptors) = (keys.table("ref_aev", &[rows, columns, components])?, Vec::new());
    if count > columns {
        return Err(format!("its key \"n_ref\" holds {count}, but its tables have room for {columns} references"));
    }
    for reference in 0..count {
        for component in 0..components {
            // They are parts of vectors of unit length.
            descriptors.push(table.number(row + rows * (reference + columns * component), -1.001..=1.001)?);
        }
    }
    if count == 0 {
        return Ok(None);
    }
    let targets = |key, range: RangeInclusive<f64>| {
        let table = keys.table(key, &[rows, columns])?;
        (0..count).map(|reference| table.number(row + rows * reference, range.clone())).collect::<Result<Vec<_>, _>>()
    };
    Ok(Some(Element {
        number: numbers[row],
        core: keys.table("q_core", &[rows])?.number(row, ANY)?,
        ratio: keys.table("k_Z", &[rows])?.number(row, POSITIVE)?,
        descriptors,
        widths: targets("s_ref", POSITIVE)?,
        electronegativities: targets("chi_ref", ANY)?,
        ratio_roots: keys.has("sqrtk_ref").then(|| targets("sqrtk_ref", ANY)).transpose()?,
    }))
}
