//! Telling a file's format, by its content and else by its name.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use crate::text::{Lines, Source, peek};
use crate::{Frame, ReadError, ase, extxyz, npz, poscar};

/// The formats that are read here.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Format {
    /// Extended or plain XYZ.
    Xyz,
    /// VASP's POSCAR and CONTCAR.
    Poscar,
    /// ASE's SQLite database.
    Database,
    /// NumPy's `.npz`.
    Arrays,
}

impl Format {
    /// The one that other programs take a name for, gzipped or not.
    pub fn named(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_lowercase();
        let name = name.strip_suffix(".gz").unwrap_or(&name);
        match name.rsplit_once('.').map(|(_, ending)| ending) {
            Some("xyz" | "extxyz" | "exyz") => Some(Self::Xyz),
            Some("db") => Some(Self::Database),
            Some("npz") => Some(Self::Arrays),
            Some("vasp" | "poscar" | "contcar") => Some(Self::Poscar),
            None if name.contains("poscar") || name.contains("contcar") => Some(Self::Poscar),
            _ => None,
        }
    }
}

type Reader = Box<dyn FnMut() -> Result<Option<Frame>, ReadError> + Send>;

/// A file's frames, read as they are asked for. After an error there is nothing more.
pub struct Frames(Option<Reader>);

impl Frames {
    pub(crate) fn new(next: impl FnMut() -> Result<Option<Frame>, ReadError> + Send + 'static) -> Self {
        Self(Some(Box::new(next)))
    }
}

impl Iterator for Frames {
    type Item = Result<Frame, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        let item = self.0.as_mut()?().transpose();
        if !matches!(item, Some(Ok(_))) {
            self.0 = None;
        }
        item
    }
}

/// A file or a pipe, or `None` if it is in another format.
pub fn open(path: &Path) -> Result<Option<(Format, Frames)>, ReadError> {
    // A socket cannot be opened again by its path.
    let source: Source = if path == "/dev/stdin" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    start(source, Some(path), Format::named(path))
}

/// All frames of a file's content.
pub fn read(bytes: &[u8]) -> Result<Vec<Frame>, ReadError> {
    let found = start(Box::new(Cursor::new(bytes.to_vec())), None, Some(Format::Xyz))?;
    found.into_iter().flat_map(|(_, frames)| frames).collect()
}

fn start(source: Source, path: Option<&Path>, named: Option<Format>) -> Result<Option<(Format, Frames)>, ReadError> {
    let (head, source) = peek(source, 2)?;
    let is_packed = head == b"\x1f\x8b";
    let damaged = |error| ReadError::Whole(format!("it is damaged or cut short: {error}"));
    let (head, mut source) =
        peek(if is_packed { Box::new(MultiGzDecoder::new(source)) } else { source }, 6).map_err(damaged)?;
    if head == b"SQLite" {
        let frames = match path.filter(|path| !is_packed && path.is_file()) {
            Some(path) => ase::database(path)?,
            None => {
                let mut copy = tempfile::NamedTempFile::new()?;
                io::copy(&mut source, &mut copy).map_err(damaged)?;
                // Once it is open it needs no name.
                ase::database(copy.path())?
            }
        };
        return Ok(Some((Format::Database, frames)));
    }
    if head.starts_with(b"PK\x03\x04") {
        let mut bytes = Vec::new();
        source.read_to_end(&mut bytes).map_err(damaged)?;
        return Ok(npz::read(bytes)?.map(|frames| (Format::Arrays, frames)));
    }
    let mut lines = Lines::new(source).map_err(damaged)?;
    let format = sniff(&mut lines).or_else(|error| named.map_or(Ok(None), |_| Err(error)))?;
    Ok(match format.or(named) {
        Some(Format::Poscar) if poscar::is_other(path, &mut lines)? => None,
        Some(Format::Poscar) => {
            let mut frame = Some(poscar::read(lines, path)?);
            Some((Format::Poscar, Frames::new(move || Ok(frame.take()))))
        }
        Some(Format::Xyz) => Some((Format::Xyz, Frames::new(move || extxyz::next(&mut lines)))),
        Some(Format::Database) => return Err(ReadError::Whole("it is not an SQLite database, as ASE's are".into())),
        Some(Format::Arrays) => return Err(ReadError::Whole("it is not a zip archive, as NumPy's are".into())),
        None => None,
    })
}

/// A file that is all blank counts as XYZ without a frame.
fn sniff(lines: &mut Lines) -> Result<Option<Format>, ReadError> {
    let mut blank = 0;
    while lines.ahead(blank)?.is_some_and(|line| line.trim().is_empty()) && blank < 1000 {
        blank += 1;
    }
    if lines.ahead(blank)?.is_none() || extxyz::begins(lines, blank)? {
        return Ok(Some(Format::Xyz));
    }
    // The title may be blank too.
    for skipped in [blank, blank.saturating_sub(1)] {
        if poscar::begins(lines, skipped)? {
            (0..skipped).try_for_each(|_| lines.next().map(drop))?;
            return Ok(Some(Format::Poscar));
        }
    }
    Ok(None)
}
