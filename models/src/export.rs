//! From a tuned model back to the files of its authors' package.
//!
//! The checkpoint that it was tuned from is copied with other numbers in its tensors. The package then reads it by the
//! same rules as the original, including whatever it does to bring old files up to date.

use std::collections::BTreeMap;

use crate::checkpoint::{self, Checkpoint};
use crate::program::{Kind, Parameter, Program};
use crate::{ImportError, Model, mace, source};

/// Why a model cannot be exported.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum ExportError {
    #[error("it was not tuned from a checkpoint of MACE or SevenNet")]
    NotTuned,
    #[error("it was tuned from the checkpoint with the SHA-256 {0}, which is not the one given")]
    OtherCheckpoint(String),
    #[error("the checkpoint has one reference energy for all elements; tune with references.source=keep")]
    SharedReferences,
    #[error("the checkpoint has no place for its {0}")]
    NoPlace(String),
    #[error("only a pickled MACE has a state dictionary apart from its file; SevenNet's checkpoint is one already")]
    NoModule,
    #[error(transparent)]
    Import(#[from] ImportError),
}

/// `original` with the weights of a model that was tuned from it. Properties are left out.
pub fn checkpoint(model: &Model, original: &[u8]) -> Result<Vec<u8>, ExportError> {
    let (tuned, hash) = model.definition.program().zip(model.trained_from.as_ref()).ok_or(ExportError::NotTuned)?;
    if *hash != source::sha256(original) {
        return Err(ExportError::OtherCheckpoint(hash.clone()));
    }
    if crate::file::is_safetensors(original) {
        return Err(ExportError::NotTuned);
    }
    let opened = Checkpoint::open(original)?.noting_places();
    let before = crate::lower(&opened)?;
    let wanted = parameters(tuned, &before)?;
    let changed = wanted.iter().zip(&before.graph.parameters).filter(|(new, old)| new.values != old.values);
    let bytes = opened.with_tensors(changed.map(|(new, _)| new))?;
    // Tensors that share their memory, or that the importer has rearranged, would come back otherwise.
    match crate::import(&bytes)?.graph.parameters.iter().zip(&wanted).find(|(found, new)| found.values != new.values) {
        Some((found, _)) => Err(ExportError::NoPlace(found.name.clone())),
        None => Ok(bytes),
    }
}

/// What `torch.save(module.state_dict(), …)` would write for the MACE in a checkpoint.
pub fn state_dict(checkpoint: &[u8]) -> Result<Vec<u8>, ExportError> {
    let opened = Checkpoint::open(checkpoint)?;
    if opened.root().is_dict() || opened.root().is_scripted() {
        return Err(ExportError::NoModule);
    }
    Ok(checkpoint::save(&mace::state(&opened.root())?))
}

/// The parameters of `before`, in their precision, with the values that make it `tuned`.
fn parameters(tuned: &Program, before: &Program) -> Result<Vec<Parameter>, ExportError> {
    let mut all = before.graph.parameters.clone();
    for (index, parameter) in all.iter_mut().enumerate() {
        let new = tuned.graph.parameters.get(index).filter(|new| new.shape == parameter.shape);
        parameter.values.set(0, new.ok_or_else(|| ExportError::NoPlace(parameter.name.clone()))?.values.iter());
    }
    let head = before.heads.iter().position(|head| *head == tuned.heads[0]);
    let head = head.filter(|_| tuned.elements == before.elements).ok_or(ExportError::NoPlace("head".to_owned()))?;
    let (table, mut written) = (before.reference.expect("both families have one"), BTreeMap::new());
    for element in 0..before.elements.len() {
        // Neither family has a shift for each element, so what has been added to that goes into the references.
        let (kind, new) = (Kind { head, element }, tuned.rescaling(Kind { head: 0, element }));
        let value = new.reference + (new.shift - before.rescaling(kind).shift);
        if written.insert(table.start(kind), value).is_some_and(|earlier| earlier != value) {
            return Err(ExportError::SharedReferences);
        }
        all[table.parameter].values.set(table.start(kind), [value / table.scale]);
    }
    Ok(all)
}
