//! ASE's `Atoms`, from a database or as JSON.

mod database;
mod json;
mod labels;

use std::io::Read;

use mlipd_atoms::{Cell, Structure};
use serde_json::{Map, Value};

pub(crate) use self::database::database;
use crate::constraints::along_axes;
use crate::text::Lines;
use crate::{Frame, Frames, ReadError};

/// What both give. Arrays are nested lists.
#[derive(Default)]
struct Atoms {
    /// With `numbers` and `positions`.
    arrays: Map<String, Value>,
    cell: Value,
    pbc: [bool; 3],
    /// Whether the format tells a molecule from a structure whose cell is not known.
    states_periodicity: bool,
    constraints: Value,
    info: Map<String, Value>,
}

/// Frames from lines of ASE's JSON, each with the keys `arrays`, `cell`, `pbc`, `states_periodicity`, `constraints` and
/// `info`. A line that begins with `!` is an error.
pub fn from_ase(source: impl Read + Send + 'static) -> Result<Frames, ReadError> {
    let (mut lines, mut indices) = (Lines::new(Box::new(source))?, 0..);
    Ok(Frames::new(move || {
        let (Some(line), Some(index)) = (lines.next()?, indices.next()) else { return Ok(None) };
        if let Some(problem) = line.text.strip_prefix('!') {
            return Err(ReadError::Whole(problem.to_owned()));
        }
        let frame = json::parse(&line.text, &[]).and_then(|mut parts| {
            let mut take = |name| parts.get_mut(name).map(Value::take).unwrap_or_default();
            let pbc = serde_json::from_value(take("pbc")).map_err(|error| error.to_string())?;
            let (arrays, info) = (entries(take("arrays")), entries(take("info")));
            let states_periodicity = take("states_periodicity") == true;
            Atoms { arrays, cell: take("cell"), pbc, states_periodicity, constraints: take("constraints"), info }
                .frame()
        });
        frame.map(Some).map_err(|problem| ReadError::Frame(index, problem))
    }))
}

fn entries(value: Value) -> Map<String, Value> {
    if let Value::Object(entries) = value { entries } else { Map::new() }
}

impl Atoms {
    fn frame(mut self) -> Result<Frame, String> {
        fn typed<T: serde::de::DeserializeOwned>(value: Option<Value>, name: &str) -> Result<T, String> {
            serde_json::from_value(value.unwrap_or_default()).map_err(|_| format!("its {name} must be finite numbers"))
        }
        let cell = Cell::new(typed(Some(self.cell), "cell")?, self.pbc).map_err(|error| error.to_string())?;
        let numbers = typed(self.arrays.remove("numbers"), "atomic numbers")?;
        let positions = typed(self.arrays.remove("positions"), "positions")?;
        let mut frame = Frame::new(Structure::new(numbers, positions, cell).map_err(|error| error.to_string())?);
        frame.states_periodicity |= self.states_periodicity;
        constrain(&mut frame, self.constraints.as_array().map_or(&[], |list| list));
        self.arrays.iter().for_each(|(name, array)| labels::set_column(&mut frame, name, array));
        self.info.iter().for_each(|(name, value)| labels::set_key(&mut frame, name, value));
        Ok(frame)
    }
}

/// Those that no `move_mask` can state are named in the key `constraints`.
fn constrain(frame: &mut Frame, constraints: &[Value]) {
    let (mut mask, mut others) = (vec![[true; 3]; frame.structure().atoms()], Vec::new());
    for constraint in constraints {
        let (name, arguments) = (constraint["name"].as_str().unwrap_or("unknown"), &constraint["kwargs"]);
        let held = serde_json::from_value::<[Value; 3]>(arguments["mask"].clone()).ok();
        let free = held.map(|held| held.map(|flag| flag == false || flag == 0));
        let (atoms, free) = match name {
            "FixAtoms" => (&arguments["indices"], Some([false; 3])),
            "FixCartesian" => (&arguments["a"], free),
            "FixScaled" => (&arguments["a"], free.and_then(|free| along_axes(free, frame.structure().cell()))),
            _ => (&Value::Null, None),
        };
        let place = |atom: &Value| {
            let atom = atom.as_i64()?;
            usize::try_from(if atom < 0 { atom + mask.len() as i64 } else { atom })
                .ok()
                .filter(|&atom| atom < mask.len())
        };
        let atoms = atoms.as_array().map_or(std::slice::from_ref(atoms), |list| list);
        match atoms.iter().map(place).collect::<Option<Vec<_>>>().zip(free) {
            Some((atoms, free)) => {
                atoms.into_iter().for_each(|atom| mask[atom] = [0, 1, 2].map(|axis| mask[atom][axis] && free[axis]));
            }
            None => others.push(name),
        }
    }
    frame.set_move_mask(&mask);
    others.dedup();
    frame.set_info("constraints", Some(&*others.join(" ")).filter(|names| !names.is_empty()));
}
