//! One entry of the configuration file's table of models.

use anyhow::{Context, anyhow, bail, ensure};
use mlipd_atoms::Precision;
use mlipd_models::source::Source;
use mlipd_server::{Origin, Wanted};
use toml::de::DeValue;

use super::file::{Entry, Text, in_order};
use super::worker::is_worker;

/// A model as the file has it.
#[derive(Clone)]
pub struct Listed {
    wanted: Wanted,
    /// Otherwise it takes the server's.
    states_precision: bool,
}

impl Listed {
    pub fn wanted(&self, default: Precision) -> Wanted {
        let mut wanted = self.wanted.clone();
        if let (Origin::Native(_, precision), false) = (&mut wanted.origin, self.states_precision) {
            *precision = default;
        }
        wanted
    }
}

impl Text<'_> {
    pub(super) fn model(&self, (name, value): Entry) -> anyhow::Result<Listed> {
        let entries = value.get_ref().as_table().map(in_order).unwrap_or_default();
        let listed = |origin, states_precision| Listed {
            wanted: Wanted { name: name.get_ref().to_string(), origin },
            states_precision,
        };
        if is_worker(&entries) {
            return Ok(listed(Origin::Python(self.worker((name, value), &entries)?.into()), true));
        }
        let (mut sources, mut precision) = (Some(value.get_ref()).filter(|value| !value.is_table()), None);
        for (key, value) in entries {
            match (&**key.get_ref(), value.get_ref()) {
                ("source", value) if !value.is_table() => sources = Some(value),
                ("dtype", DeValue::String(text)) => {
                    precision = Some(text.parse().map_err(|reason| anyhow!("{}: {reason}", self.at(key)))?);
                }
                _ => {
                    bail!(
                        "{}: a model has the keys source and dtype, with text, or python and adapter; quote a name with a dot",
                        self.at(key)
                    )
                }
            }
        }
        let sources = sources.and_then(|sources| self.sources(sources)).filter(|_| !name.get_ref().is_empty());
        let sources = sources.with_context(|| format!("{}: a model needs a name and a source", self.at(name)))?;
        ensure!(!sources.is_empty(), "{}: the list is empty", self.at(name));
        Ok(listed(Origin::Native(sources, precision.unwrap_or_default()), precision.is_some()))
    }

    /// One, or a list for a committee.
    fn sources(&self, value: &DeValue) -> Option<Vec<Source>> {
        let one = |value: &DeValue| {
            Some(Source::new(value.as_str().filter(|text| !text.is_empty())?).seen_from(self.folder()))
        };
        match value {
            DeValue::Array(values) => values.iter().map(|value| one(value.get_ref())).collect(),
            _ => Some(vec![one(value)?]),
        }
    }
}
