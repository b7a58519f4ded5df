//! Writing an output file whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use mlipd_files::Format;

/// Those that would make other programs take extended XYZ for something else, or that mark a model.
const OTHER_ENDINGS: &str = "bz2 xz zst traj json jsonl aselmdb cif res pdb sdf mol mol2 gro gen xsf cell in pwi lmp data \
                             dump lammpstrj dcd xtc nc csv npz h5 model mlipd pth pt";

pub fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// Whether the reader of standard output, such as `head`, has all that it wants. The error of a file names that file.
pub fn is_unread(error: &anyhow::Error) -> bool {
    error.chain().count() == 1 && error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe)
}

/// Whether the name suits extended XYZ.
pub fn check_name(path: &Path) -> io::Result<()> {
    let ending = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let other = match Format::named(path) {
        Some(Format::Poscar) => "a POSCAR".to_owned(),
        Some(Format::Database) => "a database".to_owned(),
        _ if path == "-" => return Err(io::Error::other("standard output has the table; name a file")),
        _ if ending == "gz" => return Err(io::Error::other("only the file of -o can be gzipped, and only once")),
        _ if OTHER_ENDINGS.split(' ').any(|other| other == ending) => format!(".{ending}"),
        None if ["POSCAR", "CONTCAR"].iter().any(|stem| path.file_stem().is_some_and(|own| own == *stem)) => {
            "a POSCAR".to_owned()
        }
        _ => return Ok(()),
    };
    Err(io::Error::other(format!("the output is extended XYZ, not {other}; `ase convert` makes other formats of it")))
}

/// Finds out before any work whether the file can be written.
pub fn check(path: &Path) -> io::Result<()> {
    let Some(path) = regular_file(path) else { return Ok(()) };
    if path.exists() {
        File::options().write(true).open(&path)?;
    }
    scratch(&path).map(drop)
}

/// Finds out before any work whether a file can be written, and that it is none of those that are read.
pub fn check_output<'a>(path: &Path, inputs: impl IntoIterator<Item = &'a Path>) -> anyhow::Result<()> {
    let is_input = inputs.into_iter().any(|input| identity(input) == identity(path));
    ensure!(!is_input, "{}: it is an input", cannot_write(path));
    check(path).with_context(|| cannot_write(path))
}

/// The same, for a file whose name must have one of some endings or none, so that a slip does not replace another kind.
pub fn check_named<'a>(
    path: &Path,
    endings: &[&str],
    inputs: impl IntoIterator<Item = &'a Path>,
) -> anyhow::Result<()> {
    let is_fit = path.extension().is_none_or(|own| endings.iter().any(|ending| own == *ending));
    ensure!(is_fit, "{}: its name should end in .{}", cannot_write(path), endings.join(" or ."));
    check_output(path, inputs)
}

/// A pipe or a device, opened to be added to.
pub fn special(path: &Path) -> io::Result<Option<File>> {
    regular_file(path).is_none().then(|| File::options().append(true).open(path)).transpose()
}

/// A file without a name, on the disk that the path is on.
pub fn scratch(path: &Path) -> io::Result<File> {
    regular_file(path).map_or_else(tempfile::tempfile, |path| tempfile::tempfile_in(folder(&path)))
}

/// A file keeps its permissions and a link its place. A pipe or a device is added to, never replaced.
pub fn replace(path: &Path, mut content: impl Read) -> io::Result<()> {
    if let Some(mut special) = special(path)? {
        return io::copy(&mut content, &mut special).map(drop);
    }
    let path = regular_file(path).unwrap_or(path.to_owned());
    let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder(&path))?;
    if let Ok(old) = fs::metadata(&path) {
        file.as_file().set_permissions(old.permissions())?;
    }
    io::copy(&mut content, file.as_file_mut())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}

/// The same, with an error that names the file.
pub fn write(path: &Path, content: &[u8]) -> anyhow::Result<()> {
    replace(path, content).with_context(|| cannot_write(path))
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
