//! Models as data: the [`Program`], importers that lower checkpoints to it, and the catalogue of named models.
//!
//! Nothing in a checkpoint is ever run. What an importer does not understand, it refuses by name.

pub mod ani;
mod checkpoint;
pub mod emle;
pub mod export;
mod file;
pub mod fresh;
mod irreps;
mod mace;
mod model;
pub mod program;
mod sevennet;
pub mod source;

use checkpoint::Checkpoint;
pub use model::{Definition, Model, OUTPUTS};
pub use program::Program;

/// Why some bytes are not a model that can be run.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ImportError {
    /// The file is something else.
    #[error("it is {0}")]
    NotACheckpoint(String),
    /// The file is cut short, corrupt, or at odds with itself.
    #[error("the checkpoint is damaged or laid out in an unknown way: {0}")]
    Malformed(String),
    /// The file would cost more memory or time than any model does.
    #[error("the checkpoint claims more than any model needs: {0}")]
    TooLarge(String),
    /// The model has a part that mlipd cannot run.
    #[error("mlipd does not support {0}")]
    Unsupported(String),
}

type Result<T, E = ImportError> = std::result::Result<T, E>;

/// Reads a SevenNet `.pth` file, or a MACE file: pickled, compiled to TorchScript or exported for LAMMPS.
pub fn import(bytes: &[u8]) -> Result<Program> {
    lower(&Checkpoint::open(bytes)?)
}

fn lower(checkpoint: &Checkpoint) -> Result<Program> {
    let root = checkpoint.root();
    if root.is_dict() { sevennet::lower(&root) } else { mace::lower(root) }?.checked()
}
