//! What the operator says about a worker.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Map, Value};

/// The names that [`Settings::adapter`] takes.
pub const ADAPTERS: &[&str] = &["ase", "chgnet", "fairchem", "orb", "torchsim"];

/// How to run one model.
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// The interpreter: a path, seen from `folder`, or a bare name to find on `PATH`.
    pub python: PathBuf,
    /// One of [`ADAPTERS`].
    pub adapter: String,
    /// The adapter's own options.
    pub options: Map<String, Value>,
    /// Variables to set on top of the server's.
    pub env: BTreeMap<String, String>,
    /// The working directory. Modules in it can be imported.
    pub folder: PathBuf,
    /// How long one batch may take.
    pub timeout: Duration,
    /// How long the model may take to load.
    pub start_timeout: Duration,
    /// The resident bytes of the worker and its children, beyond which it is ended.
    pub memory: Option<usize>,
    /// The atoms that the caller may gather in one batch.
    pub batch_atoms: usize,
    /// Whether the forces are the gradient of the energy, for a model that does not tell.
    pub conservative: Option<bool>,
    /// The licence of the weights.
    pub licence: Option<String>,
}

impl Settings {
    /// The defaults. Loading is given long enough for a download.
    pub fn new(python: impl Into<PathBuf>, adapter: impl Into<String>) -> Self {
        Self {
            python: python.into(),
            adapter: adapter.into(),
            options: Map::new(),
            env: BTreeMap::new(),
            folder: PathBuf::from("."),
            timeout: Duration::from_secs(300),
            start_timeout: Duration::from_secs(900),
            memory: None,
            batch_atoms: 512,
            conservative: None,
            licence: None,
        }
    }
}
