//! One entry of the configuration file's table of models.

use anyhow::{Context, anyhow, bail, ensure};
use mlipd_atoms::Precision;
use mlipd_models::source::Source;
use mlipd_server::{NO_MODEL, Origin, Wanted};
use toml::de::DeValue;

use super::file::{Entry, Text, in_order};
use super::worker::is_worker;
use crate::values::term;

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
        let mut entries = value.get_ref().as_table().map(in_order).unwrap_or_default();
        let (terms, includes) =
            (self.list(&mut entries, "terms", term)?, self.list(&mut entries, "includes", |text| Ok(text.parse()?))?);
        let listed = |origin, states_precision| Listed {
            wanted: Wanted { name: name.get_ref().to_string(), origin, terms: terms.unwrap_or_default(), includes },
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
                        "{}: a model has the keys source and dtype, with text, or python and adapter, and terms and includes; quote a name with a dot",
                        self.at(key)
                    )
                }
            }
        }
        let sources = sources.and_then(|sources| self.sources(sources)).filter(|_| !name.get_ref().is_empty());
        let sources = sources.with_context(|| format!("{}: a model needs a name and a source", self.at(name)))?;
        ensure!(!sources.is_empty(), "{}: the list is empty", self.at(name));
        Ok(listed(Origin::new(sources, precision.unwrap_or_default()), precision.is_some()))
    }

    /// Takes out the key that has a list of texts, if it is there.
    fn list<T>(
        &self,
        entries: &mut Vec<Entry>,
        name: &str,
        parse: fn(&str) -> Result<T, String>,
    ) -> anyhow::Result<Option<Vec<T>>> {
        let Some((key, value)) = entries.extract_if(.., |(key, _)| key.get_ref() == name).next() else {
            return Ok(None);
        };
        let texts = value
            .get_ref()
            .as_array()
            .and_then(|values| values.iter().map(|value| value.get_ref().as_str()).collect::<Option<Vec<_>>>());
        let texts = texts.with_context(|| format!("{}: give a list of texts", self.at(key)))?;
        let one = |text| parse(text).map_err(|reason| anyhow!("{}: {text:?} will not do: {reason}", self.at(key)));
        texts.into_iter().map(one).collect::<Result<_, _>>().map(Some)
    }

    /// One, or a list for a committee.
    fn sources(&self, value: &DeValue) -> Option<Vec<Source>> {
        let one = |value: &DeValue| {
            let text = value.as_str().filter(|text| !text.is_empty())?;
            Some(if text == NO_MODEL { Source::new(text) } else { Source::new(text).seen_from(self.folder()) })
        };
        match value {
            DeValue::Array(values) => values.iter().map(|value| one(value.get_ref())).collect(),
            _ => Some(vec![one(value)?]),
        }
    }
}
