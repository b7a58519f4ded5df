//! Lowering e3nn's modules. Paths and their normalisations are read from the file, never worked out again.

use super::module::Module;
use crate::checkpoint::{Checkpoint, Value};
use crate::irreps::{self, Irrep};
use crate::program::{Activation, Convolution, Feature, Function, Graph, Operation, RadialLayer, Term, Weights};
use crate::{ImportError, Result};

/// A feature with its parity.
#[derive(Debug, Clone, Copy)]
pub(super) struct Block {
    pub feature: Feature,
    pub irrep: Irrep,
    pub channels: usize,
}

/// One output block of a linear map, to which more terms can still be added.
#[derive(Debug, Clone)]
pub(super) struct Sum {
    pub irrep: Irrep,
    pub channels: usize,
    pub terms: Vec<Term>,
}

impl Sum {
    pub fn finish(self, graph: &mut Graph) -> Block {
        let feature = graph.push(self.irrep.degree, self.channels, Operation::Linear(self.terms));
        Block { feature, irrep: self.irrep, channels: self.channels }
    }

    pub fn adjust(&mut self, change: impl Fn(Weights) -> Weights) {
        self.terms.iter_mut().for_each(|term| term.weights = change(term.weights));
    }
}

pub(super) fn finish(graph: &mut Graph, sums: Vec<Sum>) -> Vec<Block> {
    sums.into_iter().map(|sum| sum.finish(graph)).collect()
}

const FLAGS: [&str; 4] = ["internal_weights", "shared_weights", "weight", "output_mask"];

/// `o3.Linear`
pub(super) fn linear(graph: &mut Graph, value: &Value, inputs: &[Block]) -> Result<Vec<Sum>> {
    let module = Module::open(value, "e3nn", &["Linear"])?.knowing(&[&FLAGS[..], &["bias"]].concat())?;
    let mut paths = Vec::new();
    for instruction in module.field("instructions")?.items()? {
        if instruction.argument(0)?.number()? < 0.0 {
            return Err(module.unsupported("a bias"));
        }
        paths.push((
            instruction.argument(0)?.count()?,
            instruction.argument(1)?.count()?,
            instruction.argument(3)?.number()?,
        ));
    }
    mix(graph, &module, (inputs, "irreps_in"), &paths, None)
}

/// `o3.FullyConnectedTensorProduct` with the one-hot element: a linear map for each element.
pub(super) fn linear_by_element(
    graph: &mut Graph,
    value: &Value,
    inputs: &[Block],
    elements: usize,
) -> Result<Vec<Sum>> {
    let module = Module::open(value, "e3nn", &["FullyConnectedTensorProduct"])?.knowing(&FLAGS)?;
    if module.irreps("irreps_in2")? != [(elements, Irrep::SCALAR)] {
        return Err(module.unsupported("a second operand other than the element"));
    }
    let outputs = module.irreps("irreps_out")?;
    let mut paths = Vec::new();
    for ([input, _, output], weight) in product_paths(&module, "uvw")? {
        let components = outputs.get(output).map_or(1, |(_, irrep)| irrep.components());
        paths.push((input, output, weight / (components as f64).sqrt()));
    }
    mix(graph, &module, (inputs, "irreps_in1"), &paths, Some(elements))
}

/// Lowers `paths` of (input block, output block, factor), whose `[input][element][output]` weights follow
/// each other. An input block of the module may span several features.
fn mix(
    graph: &mut Graph,
    module: &Module,
    (inputs, inputs_name): (&[Block], &str),
    paths: &[(usize, usize, f64)],
    elements: Option<usize>,
) -> Result<Vec<Sum>> {
    let mismatch = || module.malformed("does not fit its input");
    let mut rest = inputs;
    let mut groups = Vec::new();
    for (channels, irrep) in module.irreps(inputs_name)? {
        let fills = |count: &usize| rest[..*count].iter().map(|block| block.channels).sum::<usize>() == channels;
        let count = (0..=rest.len()).find(fills).ok_or_else(mismatch)?;
        let group = rest.split_off(..count).filter(|group| group.iter().all(|block| block.irrep == irrep));
        groups.push((channels, irrep, group.ok_or_else(mismatch)?));
    }
    let outputs = module.irreps("irreps_out")?.into_iter();
    let mut sums: Vec<Sum> = outputs.map(|(channels, irrep)| Sum { irrep, channels, terms: Vec::new() }).collect();
    let parameter = graph.add_parameter(module.field("weight")?.tensor()?);
    let (mut offset, weights) = (0, graph.parameters[parameter].values.len());
    for &(input, output, scale) in paths {
        let (&(rows, irrep, group), sum) = groups.get(input).zip(sums.get_mut(output)).ok_or_else(mismatch)?;
        if irrep != sum.irrep {
            return Err(mismatch());
        }
        let row = elements.unwrap_or(1) * sum.channels;
        let whole = Weights { offset, scale, ..Weights::matrix(parameter, rows, row) }.columns(0, sum.channels);
        let whole = whole.by_element(if elements.is_some() { sum.channels } else { 0 });
        // Twice, as a list grows by doubling.
        module.spend(2 * group.len() * size_of::<Term>())?;
        let mut first = 0;
        for block in group {
            sum.terms.push(Term { input: block.feature, weights: whole.rows(first, block.channels) });
            first += block.channels;
        }
        offset += rows * row;
        if offset > weights {
            return Err(mismatch());
        }
    }
    if !rest.is_empty() || offset != weights {
        return Err(mismatch());
    }
    Ok(sums)
}

/// A tensor product's (first input, second input, output) blocks, each with its factor.
fn product_paths(module: &Module, mode: &str) -> Result<Vec<([usize; 3], f64)>> {
    let path = |instruction: &Value| {
        let found = instruction.argument(3)?.text()?;
        if found != mode || !instruction.argument(4)?.boolean()? {
            return Err(module.unsupported(&format!("a {found:?} path")));
        }
        let block = |index| instruction.argument(index)?.count();
        Ok(([block(0)?, block(1)?, block(2)?], instruction.argument(5)?.number()?))
    };
    module.field("instructions")?.items()?.iter().map(path).collect()
}

/// A channel-wise `o3.TensorProduct` with the harmonics, weighted by `network` and summed over neighbours.
pub(super) fn convolution(graph: &mut Graph, value: &Value, inputs: &[Block], network: usize) -> Result<Vec<Block>> {
    let module = Module::open(value, "e3nn", &["TensorProduct"])?.knowing(&FLAGS)?;
    let mismatch = || module.malformed("does not fit its input");
    let (harmonics, outputs) = (module.irreps("irreps_in2")?, module.irreps("irreps_out")?);
    if !module.irreps("irreps_in1")?.into_iter().eq(inputs.iter().map(|block| (block.channels, block.irrep)))
        || harmonics.iter().enumerate().any(|(degree, (count, irrep))| (*count, irrep.degree) != (1, degree))
    {
        return Err(mismatch());
    }
    let script = generated_script(&module)?;
    let script = Checkpoint::open_script(&script, value)?;
    let constants = script.root().state()?.named(value.path(), "constants");

    let mut blocks = vec![None; outputs.len()];
    let mut column = 0;
    for ([input, harmonic, output], weight) in product_paths(&module, "uvu")? {
        let (input, &(channels, irrep)) = inputs.get(input).zip(outputs.get(output)).ok_or_else(mismatch)?;
        if harmonic >= harmonics.len() || blocks[output].is_some() {
            return Err(mismatch());
        }
        // MACE's edge vector points from the neighbour to the atom.
        let factor = if harmonic % 2 == 1 { -weight } else { weight };
        let degrees = [input.irrep.degree, harmonic, irrep.degree];
        let coupling = irreps::coupling(degrees, factor, |name| constants.field(name)?.tensor())?;
        let operation =
            Operation::Convolution(Convolution { input: input.feature, harmonic, coupling, network, column });
        blocks[output] = Some(Block { feature: graph.push(irrep.degree, channels, operation), irrep, channels });
        column += channels;
    }
    let complete = graph.networks[network].outputs() == column;
    blocks.into_iter().collect::<Option<_>>().filter(|_| complete).ok_or_else(mismatch)
}

/// The nested TorchScript archive in which a tensor product keeps its coupling constants.
fn generated_script(module: &Module) -> Result<Vec<u8>> {
    let generated = module.field("__codegen__")?.field("_compiled_main_left_right")?;
    // Since e3nn 0.5 the bytes follow the name of their format.
    match generated.item(0) {
        Err(_) => generated.bytes(),
        Ok(format) if format.text()? == "torchscript" => generated.item(1)?.bytes(),
        Ok(format) => Err(module.unsupported(&format!("code in the {:?} format", format.text()?))),
    }
}

/// `nn.FullyConnectedNet`
pub(super) fn network(graph: &mut Graph, value: &Value) -> Result<Vec<RadialLayer>> {
    let layer = |value: &Value| {
        let module = Module::open(value, "e3nn", &["_Layer"])?.knowing(&["weight", "act"])?;
        let weight = module.field("weight")?.tensor()?;
        let &[rows, columns] = &weight.shape[..] else { return Err(module.malformed("has no matrix")) };
        let weights = Weights::matrix(graph.add_parameter(weight), rows, columns);
        let weights = weights.scaled((module.number("h_in")? * module.number("var_in")?).sqrt().recip());
        let gain = module.number("var_out")?.sqrt();
        Ok(match module.get("act").as_ref().map(activation).transpose()? {
            Some(act) => RadialLayer::new(weights, Some(Activation { scale: act.scale * gain, ..act })),
            None => RadialLayer::new(weights.scaled(gain), None),
        })
    };
    Module::open(value, "e3nn", &["FullyConnectedNet"])?.knowing(&["layer*"])?.children()?.iter().map(layer).collect()
}

/// `math.normalize2mom`
pub(super) fn activation(value: &Value) -> Result<Activation> {
    let module = Module::open(value, "e3nn", &["normalize2mom"])?.knowing(&["f"])?;
    let function = module.field("f")?;
    let name = match function.name() {
        // A built-in is pickled as an attribute of its class.
        Some("__builtin__.getattr" | "builtins.getattr") => {
            format!("{}.{}", function.argument(0)?.name().unwrap_or_default(), function.argument(1)?.text()?)
        }
        name => name.unwrap_or_default().to_owned(),
    };
    let function = match name.strip_prefix("torch.").and_then(|name| name.rsplit('.').next()) {
        Some("silu" | "SiLU") => Function::Silu,
        Some("tanh" | "Tanh") => Function::Tanh,
        Some("abs") => Function::Abs,
        _ => return Err(ImportError::Unsupported(format!("the activation {name:?} at {}", value.path()))),
    };
    Ok(Activation { function, scale: if module.flag("_is_id", false)? { 1.0 } else { module.number("cst")? } })
}
