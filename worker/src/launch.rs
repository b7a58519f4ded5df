//! Bringing a worker from nothing to a loaded model.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use mlipd_atoms::Card;
use serde::Deserialize;
use serde_json::json;

use crate::description::Description;
use crate::process::{Failure, Process};
use crate::{ADAPTERS, Settings};

const BOOTSTRAP: &str = include_str!("../python/bootstrap.py");

macro_rules! sources {
    ($($path:literal,)*) => {
        &[$((concat!("mlipd_worker/", $path), include_str!(concat!("../python/mlipd_worker/", $path))),)*]
    };
}

const SOURCES: &[(&str, &str)] = sources![
    "__init__.py",
    "adapters/__init__.py",
    "adapters/ase.py",
    "adapters/chgnet.py",
    "adapters/fairchem.py",
    "adapters/orb.py",
    "adapters/torchsim.py",
    "batches.py",
    "boxes.py",
    "copies.py",
    "identity.py",
    "model.py",
    "objects.py",
    "options.py",
    "serve.py",
    "wire.py",
];

/// Why a worker has no model.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum StartError {
    #[error("there is no adapter {0:?} (there are {all})", all = ADAPTERS.join(", "))]
    Adapter(String),
    #[error("`memory` can be watched on Linux only")]
    Memory,
    #[error("cannot run the interpreter {python:?} in {folder:?}: {cause}")]
    Interpreter { python: PathBuf, folder: PathBuf, cause: io::Error },
    /// The process ended, or passed a limit.
    #[error("while its model was loading, {0}")]
    Process(String),
    /// The adapter raised an error, or described a model that cannot be served.
    #[error("{0}")]
    Model(String),
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Greeting {
    Loaded(Description),
    Raised(String),
}

pub fn launch(name: &str, settings: &Settings) -> Result<(Card, Process), StartError> {
    if !ADAPTERS.contains(&settings.adapter.as_str()) {
        return Err(StartError::Adapter(settings.adapter.clone()));
    }
    if settings.memory.is_some() && !cfg!(target_os = "linux") {
        return Err(StartError::Memory);
    }
    let mut process = Process::spawn(name, settings, BOOTSTRAP).map_err(|cause| StartError::Interpreter {
        python: settings.python.clone(),
        folder: settings.folder.clone(),
        cause,
    })?;
    let sources: BTreeMap<_, _> = SOURCES.iter().copied().collect();
    let order = json!({ "sources": sources, "adapter": settings.adapter, "options": settings.options });
    match process.exchange(&order, &[], settings.start_timeout) {
        Ok((Greeting::Loaded(description), _)) => {
            let card = description.card(name, settings).map_err(StartError::Model)?;
            tracing::info!(model = name, pid = process.id(), "the worker is ready");
            Ok((card, process))
        }
        Ok((Greeting::Raised(message), _)) => {
            process.end();
            Err(StartError::Model(message))
        }
        Err(failure) => {
            let setting = if matches!(failure, Failure::Timeout(_)) { " (`start_timeout`)" } else { "" };
            let printed = process.end().map(|line| format!("; it last printed: {line}")).unwrap_or_default();
            Err(StartError::Process(format!("{failure}{setting}{printed}")))
        }
    }
}
