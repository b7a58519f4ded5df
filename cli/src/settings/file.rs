//! The configuration file of `mlipd serve`: its flags as TOML keys, and a table of models.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{Arg, ArgAction, ValueHint};
use mlipd_models::source::expand_home;
use mlipd_server::Stamp;
use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use super::model::Listed;
use super::{check, flag, meant, settable, split_name, with_default};

/// What a file holds. The default is no file.
#[derive(Default)]
pub struct File {
    /// Its path, and its stamp from before it was read.
    pub origin: Option<(PathBuf, Stamp)>,
    pub settings: BTreeMap<String, Vec<OsString>>,
    pub models: Vec<Listed>,
}

pub(super) type Entry<'a> = (&'a Spanned<DeString<'a>>, &'a Spanned<DeValue<'a>>);

/// A table's entries as they stand in the text.
pub(super) fn in_order<'a>(table: &'a DeTable<'a>) -> Vec<Entry<'a>> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    entries
}

pub(super) struct Text<'a> {
    path: &'a Path,
    text: &'a str,
}

impl File {
    /// It also makes the file's settings the command's defaults.
    pub(super) fn read(path: PathBuf, mut command: clap::Command) -> anyhow::Result<(Self, clap::Command)> {
        let stamp = Stamp::of(&path);
        let text = mlipd_files::read_text(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let (text, mut file) = (Text { path: &path, text: &text }, Self::default());
        let table = DeTable::parse(text.text)
            .map_err(|error| anyhow!("{}: {}", text.place(error.span().unwrap_or(0..0)), error.message()))?;
        let mut table = table.into_inner();
        text.lower_keys(&mut table)?;
        if let Some(DeValue::Table(models)) = table.get_mut("models").map(Spanned::get_mut) {
            for (_, model) in models.iter_mut() {
                if let DeValue::Table(model) = model.get_mut() {
                    text.lower_keys(model)?;
                }
            }
        }
        let mut keys = settable(&command);
        keys.retain(|key| !["config", "model", "term"].contains(&key.as_str()));
        for (key, value) in in_order(&table) {
            match (&**key.get_ref(), value.get_ref()) {
                ("version", DeValue::Integer(version)) if version.as_str() == "1" => {}
                ("version", _) => bail!("{}: this mlipd reads version 1", text.at(key)),
                ("models", DeValue::Table(models)) => {
                    for (name, value) in in_order(models) {
                        let is_setting = keys.iter().any(|key| key == name.get_ref());
                        ensure!(!is_setting, "{}: this is a setting, so it must stand above [models]", text.at(name));
                        file.models.push(text.model((name, value))?);
                    }
                }
                ("token", _) | ("tokens", DeValue::Array(_)) => {
                    bail!("{}: tokens stand in a file of their own; name it with tokens = \"FILE\"", text.at(key))
                }
                ("models", _) => bail!("{}: write [models], and below it NAME = \"SOURCE\"", text.at(key)),
                (name, value) if keys.iter().any(|known| known == name) => {
                    let values = text.values(flag(&command, name), value).with_context(|| text.at(key))?;
                    command = with_default(command, name, values.clone());
                    file.settings.insert(name.to_owned(), values);
                }
                (name, _) => match meant(name, keys.iter().map(String::as_str).chain(["models", "version"])) {
                    Some(right) => bail!("{}: there is no such key; did you mean {right}?", text.at(key)),
                    None => bail!("{}: there is no such key; the keys are models, {}", text.at(key), keys.join(", ")),
                },
            }
        }
        Ok((Self { origin: Some((path, stamp)), ..file }, command))
    }
}

impl Text<'_> {
    fn place(&self, span: Range<usize>) -> String {
        format!("{}, line {}", self.path.display(), 1 + self.text[..span.start].matches('\n').count())
    }

    pub(super) fn at(&self, key: &Spanned<DeString>) -> String {
        format!("{}, key {:?}", self.place(key.span()), key.get_ref())
    }

    /// For a table whose keys are ours, and not the user's names.
    fn lower_keys(&self, table: &mut DeTable) -> anyhow::Result<()> {
        for (key, value) in std::mem::take(table) {
            let lower = Spanned::new(key.span(), key.get_ref().to_lowercase().into());
            ensure!(table.insert(lower, value).is_none(), "{}: it is given twice", self.at(&key));
        }
        Ok(())
    }

    /// A path in the file is seen from the file's folder.
    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    fn values(&self, flag: &Arg, value: &DeValue) -> anyhow::Result<Vec<OsString>> {
        let one = |value: &DeValue| {
            let text: OsString = match value {
                DeValue::String(path) if flag.get_value_hint() == ValueHint::AnyPath => {
                    self.folder().join(&**path).into()
                }
                DeValue::String(text) if flag.get_id() == "embedding" => match split_name(text) {
                    Some((name, path)) => format!("{name}={}", self.folder().join(expand_home(path)).display()).into(),
                    None => self.folder().join(expand_home(text)).into(),
                },
                DeValue::String(text) => match text.strip_prefix("unix:").filter(|path| !path.starts_with('/')) {
                    Some(path) => format!("unix:{}", self.folder().join(path).display()).into(),
                    None => text.to_string().into(),
                },
                DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())?.to_string().into(),
                DeValue::Float(number) => number.as_str().into(),
                DeValue::Boolean(value) => value.to_string().into(),
                other => bail!("it takes no {}", other.type_str()),
            };
            check(flag, &text).map(|()| text)
        };
        match value {
            DeValue::Array(values) if matches!(flag.get_action(), ArgAction::Append) => {
                ensure!(!values.is_empty(), "the list is empty");
                values.iter().map(|value| one(value.get_ref())).collect()
            }
            _ => Ok(vec![one(value)?]),
        }
    }
}
