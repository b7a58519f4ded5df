//! Telling whether a file has changed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// What differs once a file is written, replaced or removed, or a link on the way to it is turned, as Kubernetes does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp(Option<([u64; 3], [i64; 2])>);

impl Stamp {
    /// The file's present one.
    pub fn of(path: &Path) -> Self {
        Self(
            path.metadata().ok().map(|file| ([file.dev(), file.ino(), file.size()], [file.ctime(), file.ctime_nsec()])),
        )
    }
}
