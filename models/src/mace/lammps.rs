//! The wrappers that `mace_create_lammps_model` puts round a model. Each binds it to one head.

use super::module::Module;
use crate::Result;
use crate::checkpoint::Value;

const MODELS: [&str; 2] = ["MACE", "ScaleShiftMACE"];
const WRAPPERS: [&str; 2] = ["LAMMPS_MACE", "LAMMPS_MLIAP_MACE"];

/// A file's model, and the index of its head if it is bound to one.
pub(super) fn unwrap<'a>(root: &Value<'a>) -> Result<(Module<'a>, Option<usize>)> {
    let outer = Module::open(root, "mace", &[MODELS, WRAPPERS].concat())?;
    let wrapper = match outer.class {
        "LAMMPS_MACE" => outer,
        "LAMMPS_MLIAP_MACE" => Module::open(&outer.field("model")?, "mace", &["MACEEdgeForcesWrapper"])?,
        _ => return Ok((outer, None)),
    };
    let known = ["model", "head", "atomic_numbers", "r_max", "num_interactions", "total_charge", "total_spin"];
    let wrapper = wrapper.knowing(&known)?;
    // Its parameters keep the names that they have outside the wrapper.
    let model = Module::open(&wrapper.field("model")?.named("", ""), "mace", &MODELS)?;
    // A request that names neither has these, so any others would be dropped in silence.
    for (name, default) in [("total_charge", 0.0), ("total_spin", 1.0)] {
        let fixed = wrapper.get(name).map_or(Ok(default), |value| value.number())?;
        if fixed != default && model.get("joint_embedding").is_some() {
            return Err(wrapper.unsupported(&format!("a {name} that is fixed at {fixed}")));
        }
    }
    // A wrapper from before there were heads leaves the model to its first.
    Ok((model, Some(wrapper.get("head").map_or(Ok(0), |head| head.count())?)))
}
