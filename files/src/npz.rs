//! NumPy's archives, in the layouts of rMD17, sGDML and GemNet.
//!
//! Each other array becomes a column if it has a row for each atom, or a key if it has a few numbers for each frame.

use std::collections::BTreeMap;
use std::io::{self, Cursor, Read};
use std::ops::Range;

use mlipd_atoms::{Cell, Structure};
use npyz::{DType, NpyFile, Order, TypeChar};
use zip::ZipArchive;
use zip::read::{ArchiveOffset, Config};

use crate::{Frame, Frames, ReadError};

const NUMBERS: [&str; 5] = ["nuclear_charges", "z", "Z", "atomic_numbers", "numbers"];
const POSITIONS: [&str; 4] = ["coords", "R", "positions", "pos"];

/// Any other array that fits neither the atoms nor the frames is passed over.
const LABELS: [&str; 6] = ["E", "F", "energy", "energies", "force", "forces"];

/// A key holds a tensor at most.
const KEY_NUMBERS: usize = 9;

/// Row-major.
struct Array {
    shape: Vec<usize>,
    values: Vec<f64>,
}

impl Array {
    /// A frame's part, or the whole if it has only `axes` axes.
    fn of_frame(&self, frame: usize, axes: usize) -> &[f64] {
        let size = self.shape[self.shape.len() - axes..].iter().product::<usize>();
        &self.values[if self.shape.len() == axes { 0 } else { frame * size }..][..size]
    }
}

enum Entry {
    Numbers(Array),
    Text(String),
    /// Such as a pickle, which is never opened.
    Other,
}

fn entry(bytes: &[u8]) -> io::Result<Entry> {
    fn numbers<T: npyz::Deserialize>(file: NpyFile<&[u8]>, widen: fn(T) -> f64) -> io::Result<Vec<f64>> {
        file.data().map_err(io::Error::other)?.map(|item| item.map(widen)).collect()
    }
    let header = bytes.get(..bytes.len().min(4096)).unwrap_or_default();
    if header.windows(4).any(|text| text == b"'|O'") {
        return Ok(Entry::Other);
    }
    let file = NpyFile::new(bytes)?;
    let (shape, is_reversed) =
        (Vec::from_iter(file.shape().iter().map(|&size| size as usize)), file.order() == Order::Fortran);
    let DType::Plain(kind) = file.dtype() else { return Ok(Entry::Other) };
    let count = shape.iter().try_fold(1, |count: usize, &size| count.checked_mul(size));
    if count.and_then(|count| count.checked_mul(kind.size_field() as usize)).is_none_or(|size| size > bytes.len()) {
        return Err(io::Error::other("it is shorter than its shape"));
    }
    let values = match (kind.type_char(), kind.size_field()) {
        (TypeChar::Float, 8) => numbers::<f64>(file, f64::from),
        (TypeChar::Float, 4) => numbers::<f32>(file, f64::from),
        (TypeChar::Int, 8) => numbers::<i64>(file, |number| number as f64),
        (TypeChar::Int, 4) => numbers::<i32>(file, f64::from),
        (TypeChar::Int, 2) => numbers::<i16>(file, f64::from),
        (TypeChar::Int, 1) => numbers::<i8>(file, f64::from),
        (TypeChar::Uint, 8) => numbers::<u64>(file, |number| number as f64),
        (TypeChar::Uint, 4) => numbers::<u32>(file, f64::from),
        (TypeChar::Uint, 2) => numbers::<u16>(file, f64::from),
        (TypeChar::Uint, 1) => numbers::<u8>(file, f64::from),
        (TypeChar::Bool, _) => numbers::<bool>(file, f64::from),
        (TypeChar::UnicodeStr | TypeChar::ByteStr, 1..200) if shape.is_empty() => {
            return Ok(file.into_vec().ok().and_then(|mut all| all.pop()).map_or(Entry::Other, Entry::Text));
        }
        _ => return Ok(Entry::Other),
    }?;
    let place = |index: usize| {
        shape.iter().rev().fold((index, 0), |(rest, place), size| (rest / size, place * size + rest % size)).1
    };
    let values = if is_reversed { (0..values.len()).map(|index| values[place(index)]).collect() } else { values };
    Ok(Entry::Numbers(Array { shape, values }))
}

/// None if it is a zip archive of something else.
pub(crate) fn read(bytes: Vec<u8>) -> Result<Option<Frames>, ReadError> {
    let damaged = |error: &dyn std::fmt::Display| {
        ReadError::Whole(format!("it is damaged or cut short: {:.200}", error.to_string().escape_debug().to_string()))
    };
    // A guess at the offset overlooks the zip64 records of a large file.
    let config = Config { archive_offset: ArchiveOffset::Known(0) };
    let mut archive = ZipArchive::with_config(config, Cursor::new(bytes)).map_err(|error| damaged(&error))?;
    let (mut arrays, mut texts) = (BTreeMap::new(), Vec::new());
    for index in 0..archive.len() {
        let mut file = archive.by_index(index).map_err(|error| damaged(&error))?;
        let name = file.name().map_err(|error| damaged(&error))?.into_owned();
        let (Some(name), mut content) = (name.strip_suffix(".npy"), Vec::new()) else { continue };
        let read = file.read_to_end(&mut content).and_then(|_| entry(&content));
        match read.map_err(|error| damaged(&format!("{name}: {error}")))? {
            Entry::Numbers(array) => _ = arrays.insert(name.to_owned(), array),
            Entry::Text(text) => texts.push((name.to_owned(), text)),
            Entry::Other => {}
        }
    }
    if arrays.is_empty() && !archive.file_names().flatten().any(|name| name.ends_with(".npy")) {
        return Ok(None);
    }
    let (set, mut indices) = (Set::new(arrays, texts).map_err(ReadError::Whole)?, 0..);
    Ok(Some(Frames::new(move || {
        let index = indices.next().filter(|&index| index < set.atoms.len());
        index.map(|index| set.frame(index).map_err(|problem| ReadError::Frame(index, problem))).transpose()
    })))
}

struct Set {
    /// Each frame's, counted through all frames.
    atoms: Vec<Range<usize>>,
    /// Of all atoms, or of one frame's if they are the same in each.
    numbers: Vec<f64>,
    positions: Vec<f64>,
    cell: Option<Array>,
    periodic: Option<Array>,
    columns: Vec<(String, Vec<f64>)>,
    keys: Vec<(String, Vec<f64>)>,
    texts: Vec<(String, String)>,
}

impl Set {
    fn new(mut arrays: BTreeMap<String, Array>, texts: Vec<(String, String)>) -> Result<Self, String> {
        let found = format!("{:.300}", format!("{:?}", Vec::from_iter(arrays.keys())));
        let is_sgdml = ["R", "z"].iter().all(|name| arrays.contains_key(*name));
        let mut take = |names: &[&str]| names.iter().find_map(|name| arrays.remove(*name));
        let lacking =
            |what: &str, names: &[&str]| format!("it has no {what} under any of {names:?} (its numbers are {found})");
        let numbers = take(&NUMBERS).ok_or_else(|| lacking("atomic numbers", &NUMBERS))?.values;
        let Array { shape, values: positions } = take(&POSITIONS).ok_or_else(|| lacking("positions", &POSITIONS))?;
        let (total, leading) = (positions.len() / 3, &shape[..shape.len().saturating_sub(1)]);
        let counts = match (&shape[..], take(&["N"])) {
            (&[frames, atoms, 3], _) if atoms > 0 => vec![atoms as f64; frames],
            ([_, 3], Some(counts)) => counts.values,
            ([_, 3], None) => vec![total as f64],
            _ => return Err(format!("its positions have the shape {shape:?}, not (frames, atoms, 3) or (atoms, 3)")),
        };
        if counts.iter().any(|count| count.fract() != 0.0 || *count < 1.0) || counts.iter().sum::<f64>() != total as f64
        {
            return Err(format!("its N are not counts that add up to its {total} positions"));
        }
        if numbers.len() != total && !counts.iter().all(|&count| count == numbers.len() as f64) {
            return Err(format!("its {} atomic numbers do not fit positions of the shape {shape:?}", numbers.len()));
        }
        let span = |start: &mut usize, &count: &f64| Some(std::mem::replace(start, *start + count as usize)..*start);
        let (atoms, frames) = (counts.iter().scan(0, span).collect(), counts.len());

        let (mut lattice, periodic) = (take(&["lattice"]), take(&["pbc", "PBC"]));
        // sGDML has the vectors as columns.
        for matrix in lattice.iter_mut().filter(|_| is_sgdml).flat_map(|all| all.values.as_chunks_mut::<9>().0) {
            *matrix = [0, 3, 6, 1, 4, 7, 2, 5, 8].map(|place| matrix[place]);
        }
        let cell = take(&["cell", "Cell", "cells"]).or(lattice);
        for (array, name, one) in [(&cell, "cell", &[3, 3][..]), (&periodic, "pbc", &[3])] {
            if let Some(Array { shape, .. }) =
                array.as_ref().filter(|all| all.shape != one && all.shape != [&[frames], one].concat())
            {
                return Err(format!("its {name} has the shape {shape:?}, for {frames} frames"));
            }
        }

        let (mut columns, mut keys) = (Vec::new(), Vec::new());
        for (name, Array { shape, values }) in arrays.into_iter().filter(|(_, array)| !array.values.is_empty()) {
            let is_tensor = ["stress", "virial"].iter().any(|word| name.to_lowercase().contains(word));
            let is_free = name.chars().all(|c| c.is_alphanumeric() || c == '_')
                && !["", "species", "pos", "z"].contains(&&*name.to_lowercase());
            if shape.starts_with(leading)
                && shape.len() > leading.len()
                && shape.last() != Some(&1)
                && !is_tensor
                && is_free
            {
                columns.push((name, values));
            } else if (frames == 1 || shape.first() == Some(&frames)) && values.len() <= KEY_NUMBERS * frames {
                keys.push((name, values));
            } else if shape.is_empty() {
                keys.push((name, values.repeat(frames)));
            } else if LABELS.contains(&&*name) {
                return Err(format!(
                    "its {name} has the shape {shape:?}, which does not fit {frames} frames of {total} atoms in all"
                ));
            }
        }
        Ok(Self { atoms, numbers, positions, cell, periodic, columns, keys, texts })
    }

    fn frame(&self, index: usize) -> Result<Frame, String> {
        let (atoms, total) = (self.atoms[index].clone(), self.positions.len() / 3);
        let numbers = if self.numbers.len() == total { &self.numbers[atoms.clone()] } else { &self.numbers };
        if let Some(number) = numbers.iter().find(|number| number.fract() != 0.0 || !(1.0..=118.0).contains(*number)) {
            return Err(format!("{number} is no atomic number"));
        }
        let vectors = self
            .cell
            .as_ref()
            .map_or([[0.0; 3]; 3], |all| [0, 1, 2].map(|row| all.of_frame(index, 2).as_chunks().0[row]));
        let periodic = match &self.periodic {
            Some(all) => [0, 1, 2].map(|axis| all.of_frame(index, 1)[axis] != 0.0),
            None => vectors.map(|vector| vector != [0.0; 3]),
        };
        let (numbers, positions) =
            (numbers.iter().map(|&number| number as u32), self.positions.as_chunks().0[atoms.clone()].to_vec());
        let structure =
            Cell::new(vectors, periodic).and_then(|cell| Structure::new(numbers.collect(), positions, cell));
        let mut frame = Frame::new(structure.map_err(|error| error.to_string())?);
        for (name, values) in &self.columns {
            let width = values.len() / total;
            frame.set_column(name, &values[atoms.start * width..atoms.end * width]);
        }
        let is_free = |name: &str| !["", "lattice", "properties", "pbc"].contains(&&*name.to_lowercase());
        for (name, values) in self.keys.iter().filter(|(name, _)| is_free(name)) {
            let width = values.len() / self.atoms.len();
            frame.set_numbers(name, &values[index * width..][..width]);
        }
        self.texts.iter().filter(|(name, _)| is_free(name)).for_each(|(name, text)| frame.set_info(name, Some(text)));
        Ok(frame)
    }
}
