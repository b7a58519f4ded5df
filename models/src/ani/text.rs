//! The `key = value` entries that NeuroChem's files are made of.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::files::Fault;

/// Some of a file's text, short enough for a message.
pub(super) fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(60).collect::<String>())
}

/// The lines that are not blank, without the blanks around them.
pub(super) fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty())
}

pub(super) fn number<V: FromStr>(what: &str, text: &str) -> Result<V, String> {
    text.trim().parse().map_err(|_| format!("{what} is {}, which is not a valid number", quoted(text)))
}

/// Entries that have not been taken yet.
pub(super) struct Entries<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Entries<'a> {
    pub fn new(items: impl Iterator<Item = &'a str>) -> Result<Self, String> {
        let mut entries = BTreeMap::new();
        for item in items.map(str::trim).filter(|item| !item.is_empty()) {
            let (key, value) = item.split_once('=').ok_or_else(|| format!("{} is not key=value", quoted(item)))?;
            if entries.insert(key.trim(), value.trim()).is_some() {
                return Err(format!("{} is given twice", quoted(key.trim())));
            }
        }
        Ok(Self(entries))
    }

    pub fn take(&mut self, key: &str) -> Result<&'a str, String> {
        self.0.remove(key).ok_or_else(|| format!("{key} is missing"))
    }

    pub fn number<V: FromStr>(&mut self, key: &str) -> Result<V, String> {
        number(key, self.take(key)?)
    }

    /// The items of `[a, b, c]`.
    pub fn list(&mut self, key: &str) -> Result<impl Iterator<Item = &'a str> + use<'a>, String> {
        let inside = self.take(key)?.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        Ok(inside.ok_or_else(|| format!("{key} is not a whole list in brackets"))?.split(',').map(str::trim))
    }

    pub fn numbers(&mut self, key: &str) -> Result<Vec<f64>, String> {
        self.list(key)?.map(|item| number(key, item)).collect()
    }

    /// Refuses `what` unless the key is absent or has its usual value.
    pub fn expect(&mut self, key: &str, usual: &str, what: &str) -> Result<(), Fault> {
        match self.0.remove(key) {
            Some(value) if value != usual => Err(Fault::Unsupported(format!("{what} ({key} = {})", quoted(value)))),
            _ => Ok(()),
        }
    }

    /// Refuses any key that is left, but for those that do not bear on a prediction.
    pub fn finish(self, harmless: &[&str]) -> Result<(), Fault> {
        match self.0.keys().find(|key| !harmless.contains(key)) {
            Some(key) => Err(Fault::Unsupported(format!("the NeuroChem setting {}", quoted(key)))),
            None => Ok(()),
        }
    }
}
