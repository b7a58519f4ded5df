//! Dense networks and their activations.

use super::module::Module;
use super::traced;
use crate::checkpoint::Value;
use crate::program::{Activation, Function, Graph, LayerNorm, RadialLayer, Weights};
use crate::{ImportError, Result};

/// e3nn's `nn.FullyConnectedNet`
pub(super) fn fully_connected(graph: &mut Graph, value: &Value) -> Result<Vec<RadialLayer>> {
    let layer = |value: &Value| {
        let module = Module::open(value, "e3nn", &["_Layer"])?.knowing(&["weight", "act"])?;
        let weights =
            matrix(graph, &module)?.scaled((module.number("h_in")? * module.number("var_in")?).sqrt().recip());
        let gain = module.number("var_out")?.sqrt();
        Ok(match module.get("act").as_ref().map(activation).transpose()? {
            Some(act) => RadialLayer::new(weights, Some(Activation { scale: act.scale * gain, ..act })),
            None => RadialLayer::new(weights.scaled(gain), None),
        })
    };
    Module::open(value, "e3nn", &["FullyConnectedNet"])?.knowing(&["layer*"])?.children()?.iter().map(layer).collect()
}

/// A `torch.nn.Sequential` of linear layers, each perhaps followed by a layer norm and then by SiLU.
pub(super) fn sequential(graph: &mut Graph, value: &Value) -> Result<Vec<RadialLayer>> {
    let sequence = Module::open(value, "torch", &["Sequential"])?.knowing(&["*"])?;
    let mut layers = Vec::<RadialLayer>::new();
    for child in sequence.children()? {
        let module = Module::open(&child, "torch", &["Linear", "LayerNorm", "SiLU"])?;
        let module = module.knowing(&["weight", "bias", "elementwise_affine", "inplace"])?;
        let mut row = |name| module.field(name)?.tensor().map(|tensor| graph.add_row(tensor));
        match (module.class, layers.last_mut().filter(|layer| layer.activation.is_none())) {
            ("Linear", _) => {
                let bias = module.get("bias").map(|_| row("bias")).transpose()?;
                layers.push(RadialLayer { bias, ..RadialLayer::new(matrix(graph, &module)?.transposed(), None) });
            }
            ("LayerNorm", Some(layer @ RadialLayer { norm: None, .. })) => {
                layer.norm = Some(LayerNorm { gain: row("weight")?, bias: row("bias")?, epsilon: epsilon(&module)? });
            }
            ("SiLU", Some(layer)) => layer.activation = Some(Activation { function: Function::Silu, scale: 1.0 }),
            (class, _) => return Err(sequence.unsupported(&format!("a {class} that follows no linear layer"))),
        }
    }
    Ok(layers)
}

fn epsilon(norm: &Module) -> Result<f64> {
    let Some(code) = norm.code()? else { return norm.number("eps") };
    traced::epsilon(&code).ok_or_else(|| norm.malformed("states no epsilon"))
}

/// A module's `weight`.
pub(super) fn matrix(graph: &mut Graph, module: &Module) -> Result<Weights> {
    let weight = module.field("weight")?.tensor()?;
    let &[rows, columns] = &weight.shape[..] else { return Err(module.malformed("has no matrix")) };
    Ok(Weights::matrix(graph.add_parameter(weight), rows, columns))
}

/// e3nn's `nn.Activation`, if it does the same to all of its blocks.
pub(super) fn uniform_activation(value: &Value) -> Result<Option<Activation>> {
    let module = Module::open(value, "e3nn", &["Activation"])?.knowing(&["acts"])?;
    let each = |act: &Value| (!act.is_none()).then(|| activation(act)).transpose();
    let mut activations = module.list("acts")?.iter().map(each).collect::<Result<Vec<_>>>()?;
    activations.dedup();
    match activations[..] {
        [] => Ok(None),
        [activation] => Ok(activation),
        _ => Err(module.unsupported("several activations")),
    }
}

/// e3nn's `math.normalize2mom`
fn activation(value: &Value) -> Result<Activation> {
    let module = Module::open(value, "e3nn", &["normalize2mom"])?.knowing(&["f"])?;
    if let Some(code) = module.code()? {
        let unknown = || module.unsupported("code other than one function of torch's times a constant");
        let (name, index) = traced::activation(&code).ok_or_else(unknown)?;
        return Ok(Activation { function: named(name, value)?, scale: value.constant(index)?.number()? });
    }
    let scale = if module.flag("_is_id", false)? { 1.0 } else { module.number("cst")? };
    Ok(Activation { function: function(&module.field("f")?)?, scale })
}

/// A pickled function of torch's.
pub(super) fn function(value: &Value) -> Result<Function> {
    match value.name() {
        // A built-in is pickled as an attribute of its class.
        Some("__builtin__.getattr" | "builtins.getattr") => {
            named(&format!("{}.{}", value.argument(0)?.name().unwrap_or_default(), value.argument(1)?.text()?), value)
        }
        name => named(name.unwrap_or_default(), value),
    }
}

fn named(name: &str, place: &Value) -> Result<Function> {
    match name.strip_prefix("torch.").and_then(|name| name.rsplit('.').next()) {
        Some("silu" | "SiLU") => Ok(Function::Silu),
        Some("tanh" | "Tanh") => Ok(Function::Tanh),
        Some("sigmoid" | "Sigmoid") => Ok(Function::Sigmoid),
        Some("abs") => Ok(Function::Abs),
        _ => Err(ImportError::Unsupported(format!("the activation {name:?} at {}", place.path()))),
    }
}
