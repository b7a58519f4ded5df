//! The structures of a file in any format: read here, or else by ASE.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use anyhow::{Context, anyhow, ensure};
use mlipd_files::{Doubt, Format, Frame, Frames};
use tempfile::TempDir;

use crate::python;

const READER: &str = include_str!("../../client/python/mlipd/_formats.py");
// Under the C locale, Python takes nothing else as its `-c`.
const _: () = assert!(READER.is_ascii());

/// The status of a Python that lacks ASE.
const NO_ASE: i32 = 69;

const NEEDS_ASE: &str = "it is not XYZ, POSCAR or an ASE database, and other formats are read by ASE, which was not found. \
                         Run `pip install ase`, or use the mlipd that pip installs";

/// At least one frame, or an error that names the file.
pub struct Input {
    path: PathBuf,
    /// None if ASE reads it.
    pub format: Option<Format>,
    first: Option<Frame>,
    rest: Frames,
    /// With the folder for its copies, which it cannot remove if it is killed.
    python: Option<(Child, TempDir)>,
    /// The doubts that were shown, or None if none is to be.
    shown: Option<HashSet<String>>,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let path = if path == "-" { Path::new("/dev/stdin") } else { path };
        let mut input = Self::start(path, false).with_context(|| cannot_read(path))?;
        let first = input.next().unwrap_or_else(|| Err(anyhow!("it has no frames").context(cannot_read(path))));
        input.first = Some(first?);
        Ok(input)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The same file from its start, without repeating its warnings.
    pub fn again(&self) -> anyhow::Result<Self> {
        Self::start(&self.path, true).with_context(|| cannot_read(&self.path))
    }

    fn start(path: &Path, is_quiet: bool) -> anyhow::Result<Self> {
        ensure!(!path.is_dir(), "it is a folder");
        let shown = (!is_quiet).then(HashSet::new);
        let input = |format, rest, python| Self { path: path.to_owned(), format, first: None, rest, python, shown };
        if let Some((format, frames)) = mlipd_files::open(path)? {
            return Ok(input(Some(format), frames, None));
        }
        ensure!(
            can_reread(path),
            "only XYZ, POSCAR and ASE's databases can come through a pipe, and it is none of them"
        );
        let mut command = python::command("ase", &format!("sys.exit({NO_ASE})"), READER);
        let folder = tempfile::tempdir().context("cannot make a temporary folder, for ASE to read it")?;
        command.env("TMPDIR", folder.path()).stderr(if is_quiet { Stdio::null() } else { Stdio::inherit() });
        let mut python = match command.arg(path).stdin(Stdio::null()).stdout(Stdio::piped()).spawn() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(anyhow!(NEEDS_ASE)),
            python => python.context("cannot start Python, for ASE to read it")?,
        };
        let frames = mlipd_files::from_ase(python.stdout.take().expect("it is piped"))?;
        Ok(input(None, frames, Some((python, folder))))
    }

    /// A Python that has died has left frames unread.
    fn finish(&mut self) -> anyhow::Result<()> {
        let Some(status) = self.python.take().map(|(mut python, _folder)| python.wait()).transpose()? else {
            return Ok(());
        };
        ensure!(status.code() != Some(NO_ASE), NEEDS_ASE);
        ensure!(status.success(), "Python has ended with {status} while ASE read it");
        Ok(())
    }

    fn warn(&mut self, frame: &Frame) {
        for Doubt { line, text } in frame.doubts() {
            if self.shown.as_mut().is_some_and(|shown| shown.insert(text.clone())) {
                eprintln!("warning: {}: line {line}: {text}", self.path.display());
            }
        }
    }

    fn stop(&mut self) {
        self.python.take().into_iter().for_each(|(mut python, _folder)| _ = python.kill().and_then(|()| python.wait()));
    }
}

/// Whether it is a file, and not a pipe or a descriptor.
pub fn can_reread(path: &Path) -> bool {
    path != "-" && path.is_file() && !path.starts_with("/dev/stdin") && !path.starts_with("/dev/fd")
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

impl Iterator for Input {
    type Item = anyhow::Result<Frame>;

    fn next(&mut self) -> Option<Self::Item> {
        let item = match self.first.take().map(Ok).or_else(|| self.rest.next()) {
            Some(frame) => frame.inspect(|frame| self.warn(frame)).inspect_err(|_| self.stop()).map_err(Into::into),
            None => Err(self.finish().err()?),
        };
        Some(item.with_context(|| cannot_read(&self.path)))
    }
}

impl Drop for Input {
    fn drop(&mut self) {
        self.stop();
    }
}
