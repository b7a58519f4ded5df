//! ASE's SQLite databases, row by row.

use std::path::Path;
use std::time::Duration;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Row};
use serde_json::Value;

use super::{Atoms, entries, json};
use crate::{Frame, Frames, ReadError};

/// Those with a row for each atom.
const ARRAYS: [&str; 10] = [
    "numbers",
    "positions",
    "initial_magmoms",
    "initial_charges",
    "masses",
    "tags",
    "momenta",
    "forces",
    "magmoms",
    "charges",
];

pub(crate) fn database(path: &Path) -> Result<Frames, ReadError> {
    let whole = |error: rusqlite::Error| ReadError::Whole(format!("it cannot be read as a database of ASE: {error}"));
    // A name that begins with `file:` would be taken for a URI.
    let connection =
        Connection::open_with_flags(std::path::absolute(path)?, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(whole)?;
    connection.busy_timeout(Duration::from_secs(20)).map_err(whole)?;
    let tables = "SELECT count(*) FROM sqlite_master WHERE type = 'table' AND name IN ('systems', 'information')";
    if connection.query_row(tables, [], |row| row.get::<_, i64>(0)).map_err(whole)? != 2 {
        return Err(ReadError::Whole("it is an SQLite database, but not one of ASE".into()));
    }
    let version = "SELECT CAST(value AS INTEGER) FROM information WHERE name = 'version'";
    let version: i64 = connection.query_row(version, [], |row| row.get(0)).map_err(whole)?;
    if !(6..=9).contains(&version) {
        return Err(ReadError::Whole(format!("it is in version {version} of ASE's format, and mlipd reads 6 to 9")));
    }
    let mut last = i64::MIN;
    Ok(Frames::new(move || {
        // A query for each row, so that no writer is locked out during a long run.
        let next = "SELECT * FROM systems WHERE id > ? ORDER BY id LIMIT 1";
        let found = connection.query_row(next, [last], |row| Ok((row.get("id")?, frame(row))));
        let Some((id, frame)) = found.optional().map_err(whole)? else { return Ok(None) };
        last = id;
        frame.map(Some).map_err(|problem| ReadError::Row(id, problem))
    }))
}

/// A column's value. The numbers of an array are in one list.
fn value(row: &Row, name: &str) -> Result<Value, String> {
    let (kind, size) = if ["numbers", "tags"].contains(&name) { ("int32", 4) } else { ("float64", 8) };
    Ok(match row.get_ref(name).map_err(|error| error.to_string())? {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => json::real(number),
        ValueRef::Text(text) => json::parse(&String::from_utf8_lossy(text), &[])?,
        ValueRef::Blob(bytes) if name == "data" => json::parse_binary(bytes)?,
        ValueRef::Blob(bytes) => {
            json::decode(kind, bytes, bytes.len().div_ceil(size)).ok_or(format!("its {name} are damaged"))?.into()
        }
    })
}

/// In so many rows, unless each would have one number.
fn shaped(value: Value, rows: usize, name: &str) -> Result<Value, String> {
    match value {
        Value::Array(items) if items.len() == rows => Ok(items.into()),
        Value::Array(items) if items.len() == 3 * rows => Ok(json::nest(&[rows, 3], &items)),
        _ => Err(format!("its {name} are damaged")),
    }
}

fn frame(row: &Row) -> Result<Frame, String> {
    let count = value(row, "numbers")?.as_array().map_or(0, Vec::len);
    let periodic = value(row, "pbc")?.as_i64().unwrap_or(0);
    let mut atoms = Atoms {
        cell: shaped(value(row, "cell")?, 3, "cell vectors")?,
        pbc: [1, 2, 4].map(|bit| periodic & bit != 0),
        states_periodicity: true,
        constraints: value(row, "constraints")?,
        ..Atoms::default()
    };
    let mut data = entries(value(row, "data")?);
    // Where a pipeline keeps the arrays that ASE has no column for.
    atoms.arrays = entries(data.remove("mlipd_arrays").unwrap_or_default());
    for (name, value) in data {
        let place = if is_per_atom(&name, &value, count) { &mut atoms.arrays } else { &mut atoms.info };
        place.insert(name, value);
    }
    atoms.info.extend(entries(value(row, "key_value_pairs")?));
    for name in ARRAYS.into_iter().chain(["energy", "free_energy", "stress", "dipole", "magmom"]) {
        match value(row, name)? {
            Value::Null => None,
            array if ARRAYS.contains(&name) => atoms.arrays.insert(name.into(), shaped(array, count, name)?),
            other => atoms.info.insert(name.into(), other),
        };
    }
    atoms.frame()
}

/// A row's data does not say so. Scalars, vectors and tensors of a small structure have such a length by chance.
fn is_per_atom(name: &str, value: &Value, atoms: usize) -> bool {
    let Some(rows) = value.as_array().filter(|rows| rows.len() == atoms && !ARRAYS[..2].contains(&name)) else {
        return false;
    };
    let is_tensor =
        ["stress", "virial", "polarizability", "cell"].iter().any(|word| name.to_lowercase().contains(word));
    if rows.iter().all(Value::is_array) { atoms != 3 || !is_tensor } else { ![1, 3, 6, 9].contains(&atoms) }
}
