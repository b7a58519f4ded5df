//! A polynomial that was compiled to plain tensor operations: for each product, its subscripts, code and constants.

use std::collections::{BTreeSet, HashMap};

use super::PACKAGE;
use super::fx::{self, Term};
use super::product::{Operation, Path, Product, counts};
use crate::Result;
use crate::checkpoint::Value;
use crate::mace::module::Module;
use crate::program::at_most;

pub(super) const CLASS: &str = "SegmentedPolynomialNaive";

/// By their number of inputs, from two on.
const GRAPHS: [&str; 4] = ["graph_inputs2", "graph_inputs3", "graph_inputs4", "graph_inputs5"];

/// What a segment takes, with its shape and its bounds.
const SEGMENT_BYTES: usize = 128;

/// The irreps of `owner` say where segments of several modes lie.
pub(super) fn operations(owner: &Module, module: Module) -> Result<Vec<Operation>> {
    let module = module.knowing(&["graphs"])?;
    let (inputs, outputs) = (module.field("input_sizes")?.numbers()?, module.field("out_size")?.numbers()?);
    let operation = |(n, graph): (usize, &Value)| {
        let mut buffers = counts(&module.field("input_inds")?.item(n)?)?;
        buffers.push(inputs.len() + module.field("b_outs")?.item(n)?.count()?);
        at_most(GRAPHS.len() + 2, buffers.len(), "operands in one product")?;
        let size = |&buffer: &usize| inputs.get(buffer).or_else(|| outputs.get(buffer - inputs.len()));
        let sizes: Option<Vec<_>> = buffers.iter().map(|buffer| Some(*size(buffer)? as u32 as usize)).collect();
        let sizes = sizes.ok_or_else(|| module.malformed("reads an input that it lacks"))?;
        Ok((buffers, product(owner, &Module::open(graph, PACKAGE, &GRAPHS)?.knowing(&["graph"])?, &sizes)?))
    };
    module.list("graphs")?.iter().enumerate().map(operation).collect()
}

/// `sizes` are those of its operands.
fn product(owner: &Module, module: &Module, sizes: &[usize]) -> Result<Product> {
    let mismatch = || module.malformed("has code that does not fit its operands");
    let graph = module.field("graph")?;
    if graph.name() != Some("torch.fx.graph_module.reduce_graph_module") {
        return Err(module.unsupported("a graph of an unknown kind"));
    }
    let (subscripts, _) = module.field("repr")?.source()?.split_once(' ').ok_or_else(mismatch)?;
    let (operands, coefficients) = subscripts.split_once('+').unwrap_or((subscripts, ""));
    let (body, last) = (graph.argument(0)?, sizes.len() - 1);
    let code = body.field("_code")?.source()?;
    module.spend(fx::cost(code))?;
    let sums = fx::sums(code, last).ok_or_else(|| module.unsupported("code other than sums of products"))?;
    let weights: BTreeSet<_> = sums.iter().flatten().filter_map(|term| term.slices.first()).collect();
    let weights: Vec<_> = weights.into_iter().map(|[start, end]| end.saturating_sub(*start).min(sizes[0])).collect();
    let channels = weights.first().copied().filter(|&channels| channels > 0).ok_or_else(mismatch)?;

    let (mut segments, mut bounds) = (Vec::new(), Vec::new());
    for (n, (modes, &size)) in operands.split(',').zip(sizes).enumerate() {
        let shapes: Vec<Vec<usize>> = match modes.len() {
            rank @ (0 | 1) => {
                let count = size / channels.pow(rank as u32);
                module.spend(count * SEGMENT_BYTES)?;
                vec![vec![channels; rank]; count]
            }
            _ if n == 0 => weights.iter().map(|&length| vec![length]).collect(),
            _ => blocks(owner, n, last)?,
        };
        let mut end = 0;
        let bound = |shape: &Vec<usize>| {
            let start = end;
            end += shape.iter().product::<usize>();
            [start, end]
        };
        bounds.push(shapes.iter().map(bound).collect::<Vec<_>>());
        if end != size {
            return Err(mismatch());
        }
        segments.push(shapes);
    }
    if segments.get(last).map(Vec::len) != Some(sums.len()) {
        return Err(mismatch());
    }

    let constants: HashMap<_, _> = body.field("_buffers")?.entries()?.into_iter().collect();
    let mut paths = Vec::new();
    for (output, terms) in sums.into_iter().enumerate() {
        for Term { constant, slices } in terms {
            let found = slices.iter().zip(&bounds).map(|(slice, bounds)| bounds.binary_search(slice).ok());
            let indices = found.chain([Some(output)]).collect::<Option<_>>().ok_or_else(mismatch)?;
            paths.push(Path { indices, coefficients: constants.get(constant).ok_or_else(mismatch)?.tensor()? });
        }
    }
    Product::new(&graph, format!("{operands}+{coefficients}"), segments, paths)
}

/// The components and the channels of each block of an operand other than the weights.
fn blocks(owner: &Module, operand: usize, last: usize) -> Result<Vec<Vec<usize>>> {
    let name = match last {
        _ if operand == last => "irreps_out".to_owned(),
        2 => "irreps_in".to_owned(),
        _ => format!("irreps_in{operand}"),
    };
    Ok(owner.irreps(&name)?.into_iter().map(|(channels, irrep)| vec![irrep.components(), channels]).collect())
}
