//! Settings as they are put together: from YAML, with single keys set over it.

use std::path::Path;

use mlipd_models::source::{Source, expand_home};
use serde_json::{Map, Value};

use super::{ReferenceSource, Settings};
use crate::{Error, Result};

const PATHS: [&str; 4] = ["/output", "/data/train", "/data/validation", "/data/test"];

const CHOICES: [&str; 4] = ["kind", "reduction", "normaliser", "normalisers"];

/// What the parsers say, in a user's words.
const PLAINER: [(&str, &str); 7] = [
    ("unknown field", "there is no key"),
    ("struct Data", "keys under it, such as train"),
    ("struct Losses", "keys under it, such as forces"),
    ("struct Loss", "keys under it, such as weight"),
    ("struct ", "keys under it, those of "),
    ("usize", "a whole number"),
    ("f64", "a number"),
];

/// Settings that have not been checked.
#[derive(Debug, Default)]
pub struct Document(Value);

/// Nitrogen and yttrium are not truth values.
fn parse(text: &str) -> Result<Value, String> {
    let options = serde_saphyr::options! { strict_booleans: true, with_snippet: false };
    serde_saphyr::from_str_with_options(text, options).map_err(|error| {
        format!(
            "{:.300}",
            error
                .to_string()
                .replace(char::is_control, " ")
                .replace(", set DuplicateKeyPolicy in Options if acceptable", "")
        )
    })
}

/// Has the paths in a value start from a folder.
fn resolve(value: &mut Value, folder: &Path) {
    match value {
        Value::String(path) => *path = folder.join(expand_home(path)).to_string_lossy().into_owned(),
        Value::Array(paths) => paths.iter_mut().for_each(|path| resolve(path, folder)),
        _ => {}
    }
}

/// `MACE` and `Huber` are the same choices as `mace` and `huber`.
fn lower_choices(value: &mut Value, is_choice: bool) {
    match value {
        Value::String(text) if is_choice => *text = text.to_lowercase(),
        Value::Array(items) => items.iter_mut().for_each(|item| lower_choices(item, is_choice)),
        Value::Object(entries) => {
            entries.iter_mut().for_each(|(key, value)| lower_choices(value, CHOICES.contains(&&**key)))
        }
        _ => {}
    }
}

impl Document {
    /// Relative paths in it start from `folder`.
    pub fn new(yaml: &str, folder: &Path) -> Result<Self> {
        let mut root = parse(yaml).map_err(Error::Settings)?;
        if !root.is_object() && !root.is_null() {
            return Err(Error::Settings("it is not YAML with keys, such as `epochs: 100`".to_owned()));
        }
        let text = |key: &str| root.pointer(key).and_then(Value::as_str);
        let model = text("/model").filter(|&text| Source::new(text).path().is_some()).map(|_| "/model");
        let table =
            text("/references/source").filter(|&text| matches!(text.to_owned().into(), ReferenceSource::File(_)));
        let others = [model, table.map(|_| "/references/source")];
        for key in PATHS.into_iter().chain(others.into_iter().flatten()) {
            root.pointer_mut(key).into_iter().for_each(|value| resolve(value, folder));
        }
        Ok(Self(root))
    }

    /// Sets a key, with dots between its parts.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        let place = key.split('.').fold(&mut self.0, |parent, part| {
            if !parent.is_object() {
                *parent = Map::new().into();
            }
            &mut parent[part]
        });
        *place = value.into();
    }

    /// The same with a value in YAML. A pattern that begins with `*` needs no quotes.
    pub fn set_text(&mut self, key: &str, text: &str) -> Result<()> {
        let value = if text.starts_with('*') { Ok(text.into()) } else { parse(text) };
        value
            .map(|value| self.set(key, value))
            .map_err(|problem| Error::Settings(format!("{}: {problem}", key.escape_debug())))
    }

    /// What it says, if that makes sense.
    pub fn settings(mut self) -> Result<Settings> {
        lower_choices(&mut self.0, false);
        // A name with nothing after it takes the defaults.
        let properties = self.0.get_mut("properties").and_then(Value::as_object_mut);
        properties
            .into_iter()
            .flatten()
            .filter(|(_, each)| each.is_null())
            .for_each(|(_, each)| *each = Map::new().into());
        let root = if self.0.is_null() { Map::new().into() } else { self.0 };
        let settings: Settings = serde_path_to_error::deserialize(root).map_err(|error| {
            let text: String = error.to_string().chars().take(600).collect();
            let text = text.replace(char::is_control, " ");
            Error::Settings(PLAINER.iter().fold(text, |text, (old, new)| text.replace(old, new)))
        })?;
        settings.check().map_err(Error::Settings).map(|()| settings)
    }
}
