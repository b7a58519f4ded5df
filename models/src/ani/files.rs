//! Reading the many files of one model, with bounds, into one checksum.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use sha2::{Digest, Sha256};

use super::check::MAX_WEIGHTS;
use crate::source::hexadecimal;
use crate::{ImportError, Result};

/// The text files have about a kilobyte each.
pub(super) const MAX_TEXT_BYTES: usize = 1 << 16;

/// What is wrong with a file, before the file is named.
pub(super) enum Fault {
    Malformed(String),
    Unsupported(String),
}

impl From<String> for Fault {
    fn from(problem: String) -> Self {
        Self::Malformed(problem)
    }
}

impl Fault {
    pub fn at(self, path: &Path) -> ImportError {
        // Most of a path comes from the files, so it may hold anything.
        let path = path.display().to_string().replace(char::is_control, "?");
        match self {
            Self::Malformed(problem) => ImportError::Malformed(format!("{path}: {problem}")),
            Self::Unsupported(what) => ImportError::Unsupported(format!("{what}, which {path} has")),
        }
    }
}

/// What has been read so far.
#[derive(Default)]
pub(super) struct Files {
    digest: Sha256,
    numbers: usize,
}

impl Files {
    /// Parses a small file.
    pub fn small<V>(&mut self, path: &Path, parse: impl FnOnce(&[u8]) -> Result<V, Fault>) -> Result<V> {
        let bytes = self.read(path, MAX_TEXT_BYTES).map_err(|problem| Fault::from(problem).at(path))?;
        parse(&bytes).map_err(|fault| fault.at(path))
    }

    /// Parses a text file.
    pub fn text<V>(&mut self, path: &Path, parse: impl FnOnce(&str) -> Result<V, Fault>) -> Result<V> {
        self.small(path, |bytes| match str::from_utf8(bytes) {
            Ok(text) if !text.contains('\0') => parse(text.trim_start_matches('\u{feff}')),
            _ => Err("it is not UTF-8 text".to_owned().into()),
        })
    }

    /// Reads a file of just `count` little-endian float32.
    pub fn numbers(&mut self, path: &Path, count: usize) -> Result<Vec<f32>> {
        self.numbers += count;
        if self.numbers > MAX_WEIGHTS {
            return Err(ImportError::TooLarge(format!("more than {MAX_WEIGHTS} weights, with {}", path.display())));
        }
        let (size, fail) = (4 * count, |problem: String| Fault::from(problem).at(path));
        let bytes = self.read(path, size.max(MAX_TEXT_BYTES)).map_err(fail)?;
        if bytes.len() != size {
            let state = if bytes.len() < size { "truncated" } else { "too long" };
            return Err(fail(format!("it is {state}: it has {} bytes, and {count} numbers take {size}", bytes.len())));
        }
        let values: Vec<_> = bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect();
        match values.iter().position(|value| !value.is_finite()) {
            Some(index) => Err(fail(format!("number {index} is not finite"))),
            None => Ok(values),
        }
    }

    /// Of all contents in the order of reading, each after its length, in hexadecimal.
    pub fn sha256(self) -> String {
        hexadecimal(&self.digest.finalize())
    }

    fn read(&mut self, path: &Path, limit: usize) -> Result<Vec<u8>, String> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => "the file is missing".to_owned(),
            _ => format!("it cannot be read: {error}"),
        };
        // Asked before opening, which waits for ever on a FIFO.
        let metadata = path.metadata().map_err(failed)?;
        if !metadata.is_file() {
            return Err("it is not a regular file".to_owned());
        }
        if metadata.len() > limit as u64 {
            return Err(format!("it is too long: it has {} bytes, and at most {limit} are expected", metadata.len()));
        }
        let mut bytes = Vec::with_capacity(metadata.len() as usize);
        File::open(path).and_then(|file| file.take(metadata.len()).read_to_end(&mut bytes)).map_err(failed)?;
        let start = bytes[..bytes.len().min(64)].trim_ascii_start().to_ascii_lowercase();
        if start.starts_with(b"version https://git-lfs") {
            return Err("it is a Git LFS pointer, not the file itself; fetch that with `git lfs pull`".to_owned());
        }
        if start.starts_with(b"<!doctype html") || start.starts_with(b"<html") {
            return Err("it is an HTML page; download the raw file, not the page that shows it".to_owned());
        }
        self.digest.update((bytes.len() as u64).to_le_bytes());
        self.digest.update(&bytes);
        Ok(bytes)
    }
}
