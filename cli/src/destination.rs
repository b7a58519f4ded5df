//! Writing an output file whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// With the endings that would make other programs take it for something else, or that mark a model.
pub const EXTENDED_XYZ: (&str, &[&str]) = (
    "extended XYZ",
    &["gz", "bz2", "xz", "zst", "traj", "db", "json", "jsonl", "cif", "pdb", "vasp", "npz", "h5", "model", "pth", "pt"],
);

/// Finds out before any work whether the file can be written, and does not end as one of the `others` than its `format`.
pub fn check(path: &Path, (format, others): (&str, &[&str])) -> io::Result<()> {
    if let Some(ending) =
        others.iter().find(|ending| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(ending)))
    {
        return Err(io::Error::other(format!("the output is {format}, not .{ending}")));
    }
    let Some(path) = regular_file(path) else { return Ok(()) };
    if path.exists() {
        File::options().write(true).open(&path)?;
    }
    tempfile::tempfile_in(folder(&path)).map(drop)
}

/// A file keeps its permissions and a link its place. A pipe or a device is added to, never replaced.
pub fn replace(path: &Path, text: &[u8]) -> io::Result<()> {
    let Some(path) = regular_file(path) else { return File::options().append(true).open(path)?.write_all(text) };
    let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder(&path))?;
    if let Ok(old) = fs::metadata(&path) {
        file.as_file().set_permissions(old.permissions())?;
    }
    file.write_all(text)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

/// The same for all paths to one file, whether it exists or not.
pub fn identity(path: &Path) -> PathBuf {
    let path = regular_file(path).unwrap_or(path.to_owned());
    folder(&path).canonicalize().map(|folder| folder.join(path.file_name().unwrap_or_default())).unwrap_or(path)
}

/// Where a path leads through any links, unless that is a pipe, a device or an open descriptor such as /dev/stdout.
fn regular_file(path: &Path) -> Option<PathBuf> {
    let follow = |path: &PathBuf| Some(folder(path).join(fs::read_link(path).ok()?));
    // The system gives up after 40 links.
    let chain: Vec<PathBuf> = std::iter::successors(Some(path.to_owned()), follow).take(41).collect();
    let descriptor = chain.iter().any(|step| step.starts_with("/proc") || step.starts_with("/dev/fd"));
    let special = fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir());
    chain.into_iter().next_back().filter(|_| !descriptor && !special)
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
