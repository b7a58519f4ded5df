//! Linear maps between irreps. Paths and their normalisations are read from the file, never worked out again.

use super::layout::Layout;
use super::module::Module;
use super::{Lowering, ONE, cuequivariance, traced};
use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irrep;
use crate::program::{Feature, Graph, Operation, Term, Weights};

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

    /// `count` of its channels, from `first`.
    pub fn part(&self, first: usize, count: usize) -> Self {
        let mut part = Self { channels: count, ..self.clone() };
        part.adjust(|weights| weights.columns(first, count));
        part
    }

    pub fn adjust(&mut self, change: impl Fn(Weights) -> Weights) {
        self.terms.iter_mut().for_each(|term| term.weights = change(term.weights));
    }
}

/// Adds each of `more` to its block of `sums`.
pub(super) fn add(module: &Module, sums: &mut [Sum], more: Vec<Sum>) -> Result<()> {
    if !sums.iter().map(|sum| (sum.irrep, sum.channels)).eq(more.iter().map(|sum| (sum.irrep, sum.channels))) {
        return Err(module.malformed("does not fit its skip connection"));
    }
    sums.iter_mut().zip(more).for_each(|(sum, more)| sum.terms.extend(more.terms));
    Ok(())
}

/// What all of e3nn's maps and products have. The last is the code that e3nn generates from their instructions.
pub(super) const FLAGS: [&str; 5] = ["internal_weights", "shared_weights", "weight", "output_mask", "_compiled_main*"];

/// An input block, an output block, and the factor of their weights.
type Path = (usize, usize, f64);

/// An output block, and the factor of its bias.
type Bias = (usize, f64);

impl Lowering {
    pub(super) fn finish(&mut self, sums: Vec<Sum>) -> Vec<Block> {
        sums.into_iter().map(|sum| sum.finish(&mut self.graph)).collect()
    }

    /// `o3.Linear`. A bias is a term of [`ONE`].
    pub(super) fn linear(&mut self, value: &Value, inputs: &[Block]) -> Result<Vec<Sum>> {
        if value.package() == Some(cuequivariance::PACKAGE) {
            return self.cuequivariance_linear(value, inputs);
        }
        let module = Module::open(value, "e3nn", &["Linear"])?.knowing(&[&FLAGS[..], &["bias"]].concat())?;
        let (paths, biases) = instructions(&module)?;
        let mut sums = self.mix(&module, (inputs, "irreps_in"), &paths, false)?;
        // Scalars lie the same in both layouts.
        if sums.iter().any(|sum| sum.irrep.degree > 0) {
            self.assume(&module, Layout::MulIr)?;
        }
        if !biases.is_empty() {
            if inputs.iter().any(|block| block.feature == ONE) {
                return Err(module.unsupported("a bias on the element"));
            }
            add_biases(&mut self.graph, &module, &mut sums, &biases)?;
        }
        Ok(sums)
    }

    /// A linear map of the one-hot element.
    pub(super) fn linear_of_element(&mut self, value: &Value) -> Result<Vec<Sum>> {
        let mut sums = self.linear(value, &[Block { feature: ONE, irrep: Irrep::SCALAR, channels: self.elements }])?;
        sums.iter_mut().for_each(|sum| sum.adjust(|weights| weights.rows(0, 1).by_element(weights.strides.row)));
        Ok(sums)
    }

    /// `o3.FullyConnectedTensorProduct` with the one-hot element: a linear map for each element.
    pub(super) fn linear_by_element(&mut self, value: &Value, inputs: &[Block]) -> Result<Vec<Sum>> {
        if value.package() == Some(cuequivariance::PACKAGE) {
            return self.cuequivariance_by_element(value, inputs);
        }
        let module = Module::open(value, "e3nn", &["FullyConnectedTensorProduct"])?.knowing(&FLAGS)?;
        self.assume(&module, Layout::MulIr)?;
        let outputs = module.irreps("irreps_out")?;
        let mut paths = Vec::new();
        for ([input, _, output], weight) in product_paths(&module, "uvw", true)? {
            let components = outputs.get(output).map_or(1, |(_, irrep)| irrep.components());
            paths.push((input, output, weight / (components as f64).sqrt()));
        }
        self.mix(&module, (inputs, "irreps_in1"), &paths, true)
    }

    /// Lowers `paths`, whose `[input][element][output]` weights follow
    /// each other. An input block of the module may span several features.
    pub(super) fn mix(
        &mut self,
        module: &Module,
        (inputs, inputs_name): (&[Block], &str),
        paths: &[Path],
        by_element: bool,
    ) -> Result<Vec<Sum>> {
        if by_element && module.irreps("irreps_in2")? != [(self.elements, Irrep::SCALAR)] {
            return Err(module.unsupported("a second operand other than the element"));
        }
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
        let parameter = self.graph.add_parameter(module.field("weight")?.tensor()?);
        let (mut offset, weights) = (0, self.graph.parameters[parameter].values.len());
        for &(input, output, scale) in paths {
            let (&(rows, irrep, group), sum) = groups.get(input).zip(sums.get_mut(output)).ok_or_else(mismatch)?;
            if irrep != sum.irrep {
                return Err(mismatch());
            }
            let row = if by_element { self.elements * sum.channels } else { sum.channels };
            let whole = Weights { offset, scale, ..Weights::matrix(parameter, rows, row) }.columns(0, sum.channels);
            let whole = whole.by_element(if by_element { sum.channels } else { 0 });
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
}

fn instructions(linear: &Module) -> Result<(Vec<Path>, Vec<Bias>)> {
    // TorchScript drops a list that has biases in it, since its members then differ in type.
    if let (None, Some(generated)) = (linear.get("instructions"), linear.get("_compiled_main")) {
        let single = linear.irreps("irreps_in")?.len() == 1 && linear.irreps("irreps_out")?.len() == 1;
        let factors = traced::affine_map(&generated.code()?).filter(|_| single);
        let [weights, bias] = factors.ok_or_else(|| linear.unsupported("code other than one matrix and one bias"))?;
        return Ok((vec![(0, 0, weights)], vec![(0, bias)]));
    }
    let (mut paths, mut biases) = (Vec::new(), Vec::new());
    for instruction in linear.field("instructions")?.items()? {
        let (output, factor) = (instruction.member(1)?.count()?, instruction.member(3)?.number()?);
        match instruction.member(0)? {
            input if input.number()? < 0.0 => biases.push((output, factor)),
            input => paths.push((input.count()?, output, factor)),
        }
    }
    Ok((paths, biases))
}

/// Lowers `biases`, whose values follow each other.
fn add_biases(graph: &mut Graph, module: &Module, sums: &mut [Sum], biases: &[Bias]) -> Result<()> {
    let mismatch = || module.malformed("does not fit its bias");
    let all = graph.add_row(module.field("bias")?.tensor()?);
    let mut first = 0;
    for &(output, factor) in biases {
        let sum = sums.get_mut(output).filter(|sum| sum.irrep == Irrep::SCALAR).ok_or_else(mismatch)?;
        sum.terms.push(Term { input: ONE, weights: all.columns(first, sum.channels).scaled(factor) });
        first += sum.channels;
    }
    if first == all.columns { Ok(()) } else { Err(mismatch()) }
}

/// A tensor product's (first input, second input, output) blocks, each with its factor.
pub(super) fn product_paths(module: &Module, mode: &str, weighted: bool) -> Result<Vec<([usize; 3], f64)>> {
    let path = |instruction: &Value| {
        let found = instruction.member(3)?.text()?;
        if found != mode || instruction.member(4)?.boolean()? != weighted {
            return Err(module.unsupported(&format!("a {found:?} path")));
        }
        let block = |index| instruction.member(index)?.count();
        Ok(([block(0)?, block(1)?, block(2)?], instruction.member(5)?.number()?))
    };
    module.field("instructions")?.items()?.iter().map(path).collect()
}
