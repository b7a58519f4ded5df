//! The table of a model that runs in a Python worker.

use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use mlipd_worker::{ADAPTERS, Settings};
use serde_json::{Number, Value};
use toml::de::DeValue;

use super::file::{Entry, Text, in_order};
use super::meant;
use crate::values::{bytes, seconds};

const KEYS: [&str; 10] = [
    "python",
    "adapter",
    "options",
    "env",
    "timeout",
    "start_timeout",
    "memory",
    "batch_atoms",
    "conservative",
    "licence",
];

/// Whether some keys are a worker's.
pub(super) fn is_worker(entries: &[Entry]) -> bool {
    entries.iter().any(|(key, _)| KEYS[..2].contains(&&**key.get_ref()))
}

impl Text<'_> {
    pub(super) fn worker(&self, (name, _): Entry, entries: &[Entry]) -> anyhow::Result<Settings> {
        let folder = std::path::absolute(self.folder().join("."))?;
        let mut settings = Settings { folder, ..Settings::new("", "") };
        for (key, value) in entries {
            json(value.get_ref())
                .and_then(|value| set(&mut settings, key.get_ref(), value))
                .with_context(|| self.at(key))?;
        }
        let complete =
            !(settings.python.as_os_str().is_empty() || settings.adapter.is_empty() || name.get_ref().is_empty());
        ensure!(complete, "{}: a Python model needs a name, and the keys python and adapter", self.at(name));
        Ok(settings)
    }
}

fn set(settings: &mut Settings, key: &str, value: Value) -> anyhow::Result<()> {
    let text = || value.as_str().map(str::to_owned).context("give text, in quotes");
    let duration = || {
        let duration = seconds(&value.to_string()).ok().filter(|duration| *duration > Duration::ZERO);
        duration.context("give a number of seconds above zero")
    };
    match key {
        "python" => settings.python = mlipd_models::source::expand_home(&text()?),
        "adapter" if ADAPTERS.contains(&&*text()?) => settings.adapter = text()?,
        "adapter" => bail!("there is no adapter {value}; the adapters are {}", ADAPTERS.join(", ")),
        "options" => settings.options = serde_json::from_value(value).ok().context("give a table")?,
        "env" => settings.env = serde_json::from_value(value).ok().context("give a table whose values are text")?,
        "timeout" => settings.timeout = duration()?,
        "start_timeout" => settings.start_timeout = duration()?,
        "memory" => {
            settings.memory = Some(bytes(value.as_str().unwrap_or_default()).map_err(|reason| anyhow!(reason))?)
        }
        "batch_atoms" => {
            let atoms = serde_json::from_value::<NonZeroUsize>(value).ok().filter(|atoms| atoms.get() <= 1 << 24);
            settings.batch_atoms = atoms.context("give a number of atoms above zero")?.get();
        }
        "conservative" => settings.conservative = Some(value.as_bool().context("give true or false")?),
        "licence" => settings.licence = Some(text()?),
        _ => match meant(key, KEYS.into_iter().chain(["terms", "includes"])) {
            Some(right) => bail!("there is no such key; did you mean {right}?"),
            None => bail!(
                "a Python model has the keys {}, terms and includes; the adapter's own stand under options",
                KEYS.join(", ")
            ),
        },
    }
    Ok(())
}

fn json(value: &DeValue) -> anyhow::Result<Value> {
    Ok(match value {
        DeValue::String(text) => Value::String(text.to_string()),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())?.into(),
        DeValue::Float(number) => Number::from_f64(number.as_str().parse()?).context("a number must be finite")?.into(),
        DeValue::Boolean(value) => (*value).into(),
        DeValue::Datetime(_) => bail!("a date must be in quotes"),
        DeValue::Array(values) => values.iter().map(|value| json(value.get_ref())).collect::<Result<_, _>>()?,
        DeValue::Table(table) => {
            let entry = |(key, value): Entry| Ok((key.get_ref().to_string(), json(value.get_ref())?));
            Value::Object(in_order(table).into_iter().map(entry).collect::<anyhow::Result<_>>()?)
        }
    })
}
