//! Typed access to a pickle's values. Each knows its path, so that an error can name it.

use std::rc::Rc;

use super::Checkpoint;
use super::pickle::{Id, Node};
use crate::{ImportError, Result};

/// The longest text that an importer reads is a tensor's name, or a list of irreps.
const MAX_TEXT_BYTES: usize = 500;

/// The longest collection that an importer reads is a state dictionary, of a few hundred tensors.
const MAX_ITEMS: usize = 1 << 15;

#[derive(Clone)]
pub(crate) struct Value<'a> {
    pub(super) checkpoint: &'a Checkpoint<'a>,
    id: Id,
    path: Rc<str>,
}

impl<'a> Value<'a> {
    pub(super) fn new(checkpoint: &'a Checkpoint<'a>, id: Id) -> Self {
        Self { checkpoint, id, path: Rc::default() }
    }

    pub(super) fn node(&self) -> &'a Node {
        &self.checkpoint.nodes[self.id]
    }

    /// Another value under the same path.
    pub(super) fn part(&self, id: Id) -> Self {
        Self { id, ..self.clone() }
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    /// The same value, with the path of a member of `parent`.
    pub fn named(self, parent: &str, name: &str) -> Self {
        let name: String = name.chars().flat_map(char::escape_debug).take(200).collect();
        let path = if parent.is_empty() { name } else { format!("{parent}.{name}") };
        self.checkpoint.budget.owe(path.len());
        Self { path: path.into(), ..self }
    }

    fn place(&self) -> &str {
        if self.path.is_empty() { "its top level" } else { &self.path }
    }

    /// Counts the bytes of something that is about to be made from this value against the file's budget.
    pub fn spend(&self, bytes: usize) -> Result<()> {
        self.checkpoint.budget.spend(bytes, self.place())
    }

    fn at_most(&self, limit: usize, found: usize, what: &str) -> Result<()> {
        if found <= limit {
            return Ok(());
        }
        Err(ImportError::TooLarge(format!("{} has {found} {what}, and the limit is {limit}", self.place())))
    }

    /// Comes before making a list of `count` values.
    fn spend_on_items(&self, count: usize) -> Result<()> {
        self.at_most(MAX_ITEMS, count, "items")?;
        self.spend(2 * count * size_of::<Self>())
    }

    pub fn malformed(&self, problem: &str) -> ImportError {
        ImportError::Malformed(format!("{} {problem}", self.place()))
    }

    pub fn is_none(&self) -> bool {
        matches!(self.node(), Node::None)
    }

    pub fn is_dict(&self) -> bool {
        matches!(self.node(), Node::Dict(_))
    }

    pub fn as_bool(&self) -> Option<bool> {
        if let Node::Bool(value) = self.node() { Some(*value) } else { None }
    }

    pub fn boolean(&self) -> Result<bool> {
        self.as_bool().ok_or_else(|| self.malformed("is not True or False"))
    }

    /// Text that is short enough to copy, and to quote in an error.
    pub fn text(&self) -> Result<&'a str> {
        let text = self.long_text()?;
        self.at_most(MAX_TEXT_BYTES, text.len(), "bytes of text").map(|()| text)
    }

    /// Text of any length, such as generated code.
    pub fn source(&self) -> Result<&'a str> {
        let text = self.long_text()?;
        self.spend(text.len()).map(|()| text)
    }

    fn long_text(&self) -> Result<&'a str> {
        if let Node::Text(text) = self.node() { Ok(text) } else { Err(self.malformed("is not text")) }
    }

    pub fn bytes(&self) -> Result<Vec<u8>> {
        match self.node() {
            Node::Bytes(bytes) => self.spend(bytes.len()).map(|()| bytes.clone()),
            // Protocol 2 has no bytes, and writes them as Latin-1 text.
            _ if self.name() == Some("_codecs.encode") => {
                let text = self.argument(0)?.long_text()?;
                self.spend(text.len()).map(|()| text.chars().map(|c| c as u8).collect())
            }
            _ => Err(self.malformed("is not bytes")),
        }
    }

    /// A number from Python or NumPy, or a tensor of one.
    pub fn number(&self) -> Result<f64> {
        let number = match self.node() {
            Node::Int(value) => Some(*value as f64),
            Node::Float(value) => Some(*value),
            Node::Object { .. } => {
                Some(self.tensor()?.values).filter(|values| values.len() == 1).map(|values| values.get(0))
            }
            _ => None,
        };
        number.filter(|number| number.is_finite()).ok_or_else(|| self.malformed("is not a finite number"))
    }

    /// A whole number, small enough that products of a few cannot overflow.
    pub fn count(&self) -> Result<usize> {
        let number = self.number()?;
        let whole = number.fract() == 0.0 && (0.0..=f64::from(u16::MAX)).contains(&number);
        if whole { Ok(number as usize) } else { Err(self.malformed("is not a count")) }
    }

    /// The numbers of a list or a tensor.
    pub fn numbers(&self) -> Result<Vec<f64>> {
        match self.node() {
            Node::Sequence(_) => self.items()?.iter().map(Self::number).collect(),
            _ => {
                let values = self.tensor()?.values;
                self.spend_on_items(values.len()).map(|()| values.iter().collect())
            }
        }
    }

    pub fn items(&self) -> Result<Vec<Self>> {
        let Node::Sequence(items) = self.node() else { return Err(self.malformed("is not a list")) };
        self.spend_on_items(items.len())?;
        Ok(items.iter().map(|&id| self.part(id)).collect())
    }

    pub fn item(&self, index: usize) -> Result<Self> {
        match self.node() {
            Node::Sequence(items) if index < items.len() => Ok(self.part(items[index])),
            _ => Err(self.malformed(&format!("has no item {index}"))),
        }
    }

    /// A dictionary's keys and values.
    pub fn pairs(&self) -> Result<Vec<(Self, Self)>> {
        let Node::Dict(pairs) = self.node() else { return Err(self.malformed("is not a dictionary")) };
        self.spend_on_items(pairs.len())?;
        Ok(pairs.iter().map(|&(key, value)| (self.part(key), self.part(value))).collect())
    }

    /// The entries of a dictionary whose keys are text.
    pub fn entries(&self) -> Result<Vec<(&'a str, Self)>> {
        let named = |(key, value): (Self, Self)| key.text().map(|key| (key, value.named(&self.path, key)));
        self.pairs()?.into_iter().map(named).collect()
    }

    pub fn get(&self, key: &str) -> Option<Self> {
        let Node::Dict(pairs) = self.node() else { return None };
        self.checkpoint.budget.owe(size_of_val(&pairs[..]));
        let is_key = |id: Id| matches!(&self.checkpoint.nodes[id], Node::Text(text) if text == key);
        pairs.iter().rfind(|(candidate, _)| is_key(*candidate)).map(|&(_, id)| self.part(id).named(&self.path, key))
    }

    pub fn field(&self, key: &str) -> Result<Self> {
        self.get(key).ok_or_else(|| self.malformed(&format!("has no {key:?}")))
    }

    /// The dotted name of a global, or of what an object is built by.
    pub fn name(&self) -> Option<&'a str> {
        let node = if let Node::Object { callable, .. } = self.node() {
            &self.checkpoint.nodes[*callable]
        } else {
            self.node()
        };
        if let Node::Global(name) = node { Some(name) } else { None }
    }

    /// What an object is built from.
    pub(super) fn arguments(&self) -> Result<Self> {
        let Node::Object { arguments, .. } = self.node() else { return Err(self.malformed("is not an object")) };
        Ok(self.part(*arguments))
    }

    pub fn argument(&self, index: usize) -> Result<Self> {
        self.arguments()?.item(index)
    }

    /// The tuple or the text in an object of a subclass of those. TorchScript stores it bare.
    pub fn content(&self) -> Result<Self> {
        if let Node::Object { .. } = self.node() { self.argument(0) } else { Ok(self.clone()) }
    }

    /// A field of a named tuple, which TorchScript stores as a plain one.
    pub fn member(&self, index: usize) -> Result<Self> {
        if let Node::Object { .. } = self.node() { self.argument(index) } else { self.item(index) }
    }

    /// An object's state: its attributes, as a rule.
    pub fn state(&self) -> Result<Self> {
        match self.node() {
            Node::Object { state: Some(state), .. } => Ok(self.part(*state)),
            _ => Err(self.malformed("is not an object with attributes")),
        }
    }
}
