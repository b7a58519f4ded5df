//! A file of extended XYZ that appears whole or not at all.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use flate2::Compression;
use flate2::bufread::GzEncoder;
use mlipd_files::{Format, Frame};

use crate::destination::{self, cannot_write};
use crate::input::Input;

pub struct Draft {
    path: PathBuf,
    /// It has no name, so a run that is killed before its end leaves nothing behind.
    file: BufWriter<File>,
}

impl Draft {
    /// One that may take the place of its input.
    pub fn new(path: &Path, input: &Input) -> anyhow::Result<Self> {
        let is_input = destination::identity(path) == destination::identity(input.path());
        let is_fit = !is_input || input.format == Some(Format::Xyz);
        ensure!(is_fit, "{}: the output is extended XYZ, which the input is not", cannot_write(path));
        Self::create(path)
    }

    /// Finds out now, before any work, whether the file can be written.
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        let start = || -> io::Result<Self> {
            destination::check_name(&if is_packed(path) { path.with_extension("") } else { path.to_owned() })?;
            destination::check(path)?;
            Ok(Self { path: path.to_owned(), file: BufWriter::new(destination::scratch(path)?) })
        };
        start().with_context(|| cannot_write(path))
    }

    pub fn write(&mut self, frame: &Frame) -> anyhow::Result<()> {
        frame.write(&mut self.file).with_context(|| cannot_write(&self.path))
    }

    pub fn finish(self) -> anyhow::Result<()> {
        let finish = || -> io::Result<()> {
            let mut file = self.file.into_inner()?;
            file.rewind()?;
            match is_packed(&self.path) {
                true => destination::replace(&self.path, GzEncoder::new(BufReader::new(file), Compression::default())),
                false => destination::replace(&self.path, file),
            }
        };
        finish().with_context(|| cannot_write(&self.path))
    }
}

fn is_packed(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending == "gz")
}
