//! VASP's POSCAR and CONTCAR.

mod species;

use std::path::Path;

use mlipd_atoms::vector::{Vector, combine, determinant};
use mlipd_atoms::{Cell, Structure};
use mlipd_dynamics::{FEMTOSECOND, standard_mass};

use crate::Frame;
use crate::constraints::{Mask, along_axes};
use crate::error::{ReadError, at, quote};
use crate::text::{Line, Lines, parse_flag, parse_number};

/// What stands before any comment.
fn words(text: &str) -> Vec<&str> {
    text.split(['!', '#']).next().unwrap_or_default().split_whitespace().collect()
}

/// The numbers that a line begins with.
fn leading(text: &str) -> Vec<f64> {
    words(text).into_iter().map_while(|word| parse_number(word).ok()).collect()
}

fn vector(line: &Line, what: &str) -> Result<Vector, ReadError> {
    let parsed = match words(&line.text)[..] {
        [x, y, z, ..] => [x, y, z].into_iter().map(parse_number).collect::<Result<Vec<_>, _>>(),
        _ => Err(format!("expected the three numbers of {what}, found {}", quote(&line.text))),
    };
    parsed.map(|numbers| [numbers[0], numbers[1], numbers[2]]).map_err(at(line.number))
}

fn initial(line: &Line) -> Option<char> {
    line.text.trim().chars().next().map(|letter| letter.to_ascii_lowercase())
}

/// Whether a title, a scale and a cell come after so many lines.
pub(crate) fn begins(lines: &mut Lines, skipped: usize) -> Result<bool, ReadError> {
    for (line, counts) in [(1, [1, 3]), (2, [3, 3]), (3, [3, 3]), (4, [3, 3])] {
        if !lines.ahead(skipped + line)?.is_some_and(|text| counts.contains(&leading(text).len())) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether it only begins as a POSCAR does: VASP's trajectory, DL_POLY's files, or Turbomole's `coord`.
pub(crate) fn is_other(path: Option<&Path>, lines: &mut Lines) -> Result<bool, ReadError> {
    let name = path.and_then(Path::file_name).unwrap_or_default().to_string_lossy();
    let is_trajectory = lines.ahead(7)?.is_some_and(|mode| mode.contains("configuration="));
    let is_turbomole = lines.ahead(0)?.is_some_and(|title| title.starts_with("$coord"));
    let is_named = name.starts_with("XDATCAR") || ["CONFIG", "REVCON", "HISTORY"].contains(&&*name);
    Ok(is_named || is_turbomole || (is_trajectory && !name.contains("POSCAR")))
}

struct Reader(Lines);

impl Reader {
    fn next(&mut self, what: &str) -> Result<Line, ReadError> {
        let line = self.0.next()?;
        line.ok_or_else(|| at(self.0.taken().max(1))(format!("the file ends before {what}")))
    }

    /// The cell, and the factors of Cartesian positions.
    fn cell(&mut self) -> Result<(Cell, Vector), ReadError> {
        let scale = self.next("the scale factor")?;
        let mut row = || vector(&self.next("the three cell vectors are whole")?, "a cell vector");
        let vectors = [row()?, row()?, row()?];
        let factors = match leading(&scale.text)[..] {
            [factor] if factor > 0.0 => [factor; 3],
            [volume] if volume < 0.0 => [(-volume / determinant(&vectors).abs()).cbrt(); 3],
            [x, y, z] if [x, y, z].iter().all(|&factor| factor > 0.0) => [x, y, z],
            _ => {
                let wanted = "one scale factor, three of them, or minus the volume";
                return Err(at(scale.number)(format!("expected {wanted}, found {}", quote(&scale.text))));
            }
        };
        let cell = Cell::new(vectors.map(|vector| scaled(vector, factors)), [true; 3]);
        Ok((cell.map_err(|error| at(scale.number + 1)(error.to_string()))?, factors))
    }

    /// Whether flags follow each position, and whether positions are Cartesian.
    fn modes(&mut self) -> Result<(bool, bool), ReadError> {
        let mut line = self.next("the word Direct or Cartesian")?;
        let is_selective = initial(&line) == Some('s');
        if is_selective {
            line = self.next("the word Direct or Cartesian")?;
        }
        match initial(&line) {
            Some(letter) if letter.is_alphabetic() => Ok((is_selective, "ck".contains(letter))),
            _ => Err(at(line.number)(format!("expected Direct or Cartesian, found {}", quote(&line.text)))),
        }
    }

    /// A CONTCAR's, after any of the cell. Without a time step, those that are not Cartesian have no known unit.
    fn velocities(&mut self, frame: &mut Frame) -> Result<(), ReadError> {
        let Some(mut mode) = self.0.next()? else { return Ok(()) };
        if leading(&mode.text).len() >= 3 {
            let atoms = frame.structure().atoms();
            return Err(at(mode.number)(format!(
                "there are more positions than the {atoms} that the counts add up to"
            )));
        }
        if initial(&mode) == Some('l') {
            (0..7).try_for_each(|_| self.next("the lattice velocities are whole").map(drop))?;
            let Some(line) = self.0.next()? else { return Ok(()) };
            mode = line;
        }
        let is_vector = |text: &str| leading(text).len() == 3 && text.contains('.');
        if !self.0.ahead(0)?.is_some_and(is_vector) {
            return self.refuse_more();
        }
        let mut values = Vec::new();
        for _ in 0..frame.structure().atoms() {
            values.extend(vector(&self.next("the velocities are whole")?, "a velocity")?);
        }
        if values.iter().any(|&value| value != 0.0) {
            if initial(&mode).is_none_or(|letter| "ck".contains(letter)) {
                let masses = frame.structure().numbers().iter().flat_map(|&number| [standard_mass(number); 3]);
                let momenta = values.iter().zip(masses.flatten()).map(|(value, mass)| value / FEMTOSECOND * mass);
                frame.set_column("momenta", &momenta.collect::<Vec<_>>());
            } else {
                frame.set_column("velocities", &values);
            }
        }
        self.refuse_more()
    }

    /// What VASP writes after the velocities has no words.
    fn refuse_more(&mut self) -> Result<(), ReadError> {
        while let Some(line) = self.0.next()? {
            let word = words(&line.text).first().map(|word| word.to_lowercase()).unwrap_or_default();
            if ["direct", "cartesian"].contains(&&*word) {
                return Err(at(line.number)("a second structure follows, but a POSCAR holds one".into()));
            }
        }
        Ok(())
    }
}

fn scaled(vector: Vector, factors: Vector) -> Vector {
    [0, 1, 2].map(|axis| vector[axis] * factors[axis])
}

fn flags(line: &Line) -> Result<[bool; 3], ReadError> {
    let found = words(&line.text).into_iter().skip(3).take(3).map_while(parse_flag).collect::<Vec<_>>();
    let problem = || format!("selective dynamics needs three of T and F after the position in {}", quote(&line.text));
    found.try_into().map_err(|_| at(line.number)(problem()))
}

pub(crate) fn read(lines: Lines, path: Option<&Path>) -> Result<Frame, ReadError> {
    let mut reader = Reader(lines);
    let title = reader.next("its title")?;
    let (cell, factors) = reader.cell()?;
    let species = species::Species::read(&mut reader.0)?;
    let (is_selective, is_cartesian) = reader.modes()?;
    let (mut rows, mut positions, mut mask, mut doubts) = (Vec::<Line>::new(), Vec::new(), Mask::new(), Vec::new());
    for found in 0..species.atoms() {
        let ends = |taken| at(taken)(format!("it has {} atoms, but the file ends after {found}", species.atoms()));
        let line = reader.0.next()?.ok_or_else(|| ends(reader.0.taken()))?;
        let given = vector(&line, "a position")?;
        positions.push(if is_cartesian { scaled(given, factors) } else { combine(given, cell.vectors()) });
        mask.extend(is_selective.then(|| flags(&line)).transpose()?);
        doubts.extend(line.may_be_cut(rows.last().map_or("", |before| &before.text)));
        rows.push(line);
    }
    let (numbers, guess) = species.numbers(&title, &rows, path)?;
    let structure = Structure::new(numbers, positions, cell).map_err(|error| at(rows[0].number)(error.to_string()))?;
    doubts.extend(guess);
    let mut frame = Frame { doubts, ..Frame::new(structure) };
    frame.set_info("comment", Some(title.text.trim()).filter(|title| !title.is_empty()));
    // The flags are for the cell's vectors.
    match mask.iter().map(|&free| along_axes(free, &cell)).collect() {
        Some(cartesian) => frame.set_move_mask(&cartesian),
        None => frame.set_flags("selective_dynamics", &mask, 3),
    }
    reader.velocities(&mut frame)?;
    Ok(frame)
}
