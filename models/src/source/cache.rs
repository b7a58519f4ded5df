//! The folder that fetched models are kept in. A file appears there whole or not at all.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::SourceError;

/// `MLIPD_CACHE`, or `mlipd` in the user's cache folder.
pub fn directory() -> Result<PathBuf, SourceError> {
    let chosen = std::env::var_os("MLIPD_CACHE").filter(|path| !path.is_empty()).map(PathBuf::from);
    chosen.or_else(|| Some(dirs::cache_dir()?.join("mlipd"))).ok_or(SourceError::NoCache)
}

fn failure(directory: &Path) -> impl Fn(io::Error) -> SourceError {
    move |error| SourceError::Cache { directory: directory.to_owned(), error }
}

/// Waits until no other process is fetching. Where the file system has no locks, both fetch, which is harmless.
pub(super) fn lock(directory: &Path) -> Result<File, SourceError> {
    fs::create_dir_all(directory).map_err(failure(directory))?;
    let lock = File::create(directory.join(".lock")).map_err(failure(directory))?;
    if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
        tracing::info!("waiting for another download into {}", directory.display());
        lock.lock().map_err(failure(directory))?;
    }
    Ok(lock)
}

pub(super) fn store(directory: &Path, name: &str, bytes: &[u8]) -> Result<(), SourceError> {
    let write = || {
        let mut builder = tempfile::Builder::new();
        // A temporary file is private by default, but a group may share a cache.
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let mut file = builder.tempfile_in(directory)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(directory.join(name))?;
        Ok(())
    };
    write().map_err(failure(directory))
}
