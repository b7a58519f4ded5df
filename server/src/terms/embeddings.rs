//! The EMLE models that a server has, by name.

use std::path::PathBuf;
use std::sync::Arc;

use mlipd_atoms::element;
use mlipd_physics::emle::{AlphaMode, Model};
use mlipd_physics::terms::TermError;

use crate::LoadError;
use crate::error::excerpt;

/// An EMLE model to serve.
#[derive(Debug, Clone, PartialEq)]
pub struct EmbeddingFile {
    /// What terms call it.
    pub name: String,
    /// Its `.mat` file.
    pub path: PathBuf,
    /// Unless it is the file's own.
    pub alpha_mode: Option<AlphaMode>,
}

/// The loaded EMLE models. The default is none.
#[derive(Default)]
pub struct Embeddings(Vec<(String, Arc<Model>)>);

impl Embeddings {
    /// Reads the files, and logs what they hold.
    pub fn load(files: &[EmbeddingFile]) -> Result<Self, LoadError> {
        let mut all = Self::default();
        for EmbeddingFile { name, path, alpha_mode } in files {
            let failed = |reason| LoadError::Embedding { path: path.clone(), reason };
            if all.0.iter().any(|(other, _)| other == name) {
                return Err(failed(format!("another is named {name:?}; give it a name of its own, as NAME=FILE")));
            }
            let model = Model::load(path, *alpha_mode).map_err(failed)?;
            let (sha256, elements) = (model.sha256(), element::list(model.elements()));
            tracing::info!(sha256, "embedding {name:?}: EMLE, {elements}, alpha mode {}", mode(&model));
            all.0.push((name.clone(), model.into()));
        }
        Ok(all)
    }

    /// A sole one needs no name.
    pub(super) fn find(&self, name: &str) -> Result<Arc<Model>, TermError> {
        let found = self.0.iter().find(|(own, _)| own == name || (name.is_empty() && self.0.len() == 1));
        found.map(|(_, model)| model.clone()).ok_or_else(|| {
            let names: Vec<_> = self.0.iter().map(|(name, _)| name).collect();
            TermError::Invalid(match (&names[..], name) {
                ([], _) => {
                    "this server has no embedding; start it with `mlipd serve --embedding NAME=FILE.mat`".to_owned()
                }
                (_, "") => format!("this server has several embeddings, so name one of {names:?}"),
                _ => format!("this server has no embedding {:?} (its embeddings are {names:?})", excerpt(name)),
            })
        })
    }
}

fn mode(model: &Model) -> &'static str {
    match model.alpha_mode() {
        AlphaMode::Species => "species",
        AlphaMode::Reference => "reference",
    }
}

/// What tells it from every other.
pub(super) fn identity(model: &Model) -> String {
    format!("{}/{}", model.sha256(), mode(model))
}
