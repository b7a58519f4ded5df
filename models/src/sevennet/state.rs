//! A state dictionary that knows which of its tensors have been used.

use std::collections::BTreeMap;

use crate::checkpoint::Value;
use crate::program::Parameter;
use crate::{ImportError, Result};

pub(super) struct State<'a> {
    unused: BTreeMap<String, Value<'a>>,
}

/// Names from before SevenNet 0.10, and today's. Spaces become underscores as well.
const RENAMED: [(&str, &str); 4] = [
    ("EdgeEmbedding", "edge_embedding"),
    ("reducing nn input to hidden", "reduce_input_to_hidden"),
    ("reducing nn hidden to energy", "reduce_hidden_to_energy"),
    ("denumerator", "denominator"),
];

/// In the names of the tensors that SevenNet drops when it reads a file from cuEquivariance.
const CUEQUIVARIANCE_CONSTANTS: [&str; 2] = [".f.tp.f_fx.module.c", ".f.tp.module.module.f.module.module._f.data"];

impl<'a> State<'a> {
    pub fn new(dictionary: &Value<'a>) -> Result<Self> {
        let renamed = |(key, value): (&str, Value<'a>)| {
            let key = RENAMED.iter().fold(key.to_owned(), |key, (old, new)| key.replace(old, new)).replace(' ', "_");
            (key.clone(), value.named("", &key))
        };
        Ok(Self { unused: dictionary.entries()?.into_iter().map(renamed).collect() })
    }

    pub fn has(&self, key: &str) -> bool {
        self.unused.contains_key(key)
    }

    /// A tensor that several paths may share, and that therefore stays.
    pub fn constant(&self, key: &str) -> Result<Parameter> {
        self.unused.get(key).ok_or_else(|| ImportError::Malformed(format!("it has no tensor {key:?}")))?.tensor()
    }

    pub fn take(&mut self, key: &str) -> Result<Parameter> {
        let tensor = self.constant(key)?;
        self.unused.remove(key);
        Ok(tensor)
    }

    /// Refuses the checkpoint if it has weights that nothing has read.
    pub fn finish(self, accelerated: bool) -> Result<()> {
        for (key, value) in self.unused {
            let constant = key.ends_with(".output_mask")
                || key.contains("._w3j_")
                || (accelerated && CUEQUIVARIANCE_CONSTANTS.iter().any(|part| key.contains(part)));
            if !constant && value.tensor()?.values.len() > 0 {
                return Err(ImportError::Unsupported(format!("the SevenNet block that {key:?} belongs to")));
            }
        }
        Ok(())
    }
}
