//! The tensors of a pickled module, under the names that `state_dict` gives them.

use super::convolution::script;
use crate::Result;
use crate::checkpoint::{Checkpoint, Value};
use crate::program::{MAX_LAYERS, Parameter, at_most};

pub(crate) fn state(root: &Value) -> Result<Vec<Parameter>> {
    let mut tensors = Vec::new();
    collect(root, "", 0, &mut tensors).map(|()| tensors)
}

fn collect(module: &Value, prefix: &str, depth: usize, tensors: &mut Vec<Parameter>) -> Result<()> {
    at_most(MAX_LAYERS, depth, "modules or more within each other")?;
    // Generated code is pickled as a call, and holds no tensors.
    let Ok(state) = module.state() else { return Ok(()) };
    let members = |registry| state.get(registry).map_or(Ok(Vec::new()), |all| all.entries());
    let passing = state.get("_non_persistent_buffers_set").map_or(Ok(Vec::new()), |set| set.content()?.items())?;
    for (name, value) in [members("_parameters")?, members("_buffers")?].concat() {
        if !value.is_none() && !passing.iter().any(|other| other.text() == Ok(name)) {
            tensors.push(Parameter { name: format!("{prefix}{name}"), ..value.tensor()? });
        }
    }
    for (name, generated) in members("__codegen__")? {
        let Some(bytes) = script(&generated)? else { continue };
        let opened = Checkpoint::open_script(&bytes, &generated)?;
        for (key, value) in opened.root().state()?.entries()?.into_iter().filter(|(_, value)| value.name().is_some()) {
            tensors.push(Parameter { name: format!("{prefix}{name}.{key}"), ..value.tensor()? });
        }
    }
    let children = members("_modules")?;
    children.iter().try_for_each(|(name, child)| collect(child, &format!("{prefix}{name}."), depth + 1, tensors))
}
