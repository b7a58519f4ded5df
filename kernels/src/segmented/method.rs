//! The ways to evaluate a polynomial, and the choice among them.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::sync::OnceLock;

use super::descriptor::Descriptor;
use super::steps::steps;
use super::terms::{self, Array, Term};
use crate::Error;
use crate::error::Result;

/// The most numbers that [`Method::FusedTp`] holds for a row. A thread works on many rows at once.
const FUSED_NUMBERS: usize = 1 << 20;

/// A way to evaluate a [`SegmentedPolynomial`](crate::SegmentedPolynomial). It is read and written in snake case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// The definition, as plain loops. It fits every polynomial.
    Naive,
    /// For paths with at most one mode that the coefficients lack, which is the last of each segment that has it.
    Uniform1d,
    /// Contracts each path's factors two at a time. It fits unless a row takes over a million numbers.
    FusedTp,
    /// Matrix products, for paths of two factors where one operand is shared or indexed.
    IndexedLinear,
}

impl Method {
    /// The most special first.
    const ALL: [Self; 4] = [Self::Uniform1d, Self::IndexedLinear, Self::FusedTp, Self::Naive];
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Naive => "naive",
            Self::Uniform1d => "uniform_1d",
            Self::FusedTp => "fused_tp",
            Self::IndexedLinear => "indexed_linear",
        })
    }
}

impl FromStr for Method {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let names = Self::ALL.map(|method| method.to_string());
        let found = names.iter().position(|known| known == name).map(|at| Self::ALL[at]);
        found.ok_or_else(|| Error::Definition(format!("there is no method {name:?}; there are {}", names.join(", "))))
    }
}

/// All of a call that a plan depends on.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Request {
    pub output: usize,
    pub method: Option<Method>,
    /// The arrays of which the whole batch has one row.
    pub shared: Vec<Array>,
    /// The arrays that are shared or indexed, those with the fewest rows first.
    pub matrices: Vec<Array>,
}

/// The terms as one method wants them.
pub(crate) enum Form {
    Naive(Vec<Term>),
    /// Each has at most one mode, whose strides are 0 or 1.
    Uniform(Vec<Term>),
    /// Each is a matrix product that has this array once.
    Linear(Vec<Term>, Array),
    /// The steps of each path.
    Fused(Vec<Vec<Term>>),
}

/// How one output is computed.
pub(crate) struct Plan {
    pub form: Form,
    pub constants: Vec<f64>,
    /// The numbers in a row of each input, and of the output.
    pub sizes: (Vec<usize>, usize),
    /// The arrays of which the whole batch has one row.
    pub shared: Vec<Array>,
    /// The inputs that it reads.
    pub used: BTreeSet<usize>,
    pub cpu: OnceLock<crate::cpu::segmented::Program>,
    #[cfg(feature = "gpu")]
    pub gpu: OnceLock<Vec<crate::gpu::Stage>>,
}

impl Plan {
    pub(super) fn new(descriptor: &Descriptor, request: &Request) -> Result<Self> {
        let (terms, constants) = terms::lower(descriptor, request.output);
        let products = descriptor.products.iter().filter(|product| product.output == request.output);
        let used: BTreeSet<usize> = products.flat_map(|product| product.inputs.iter().copied()).collect();
        let inputs = Vec::from_iter(descriptor.inputs.iter().map(|operand| operand.size()));
        let output = descriptor.outputs[request.output].size();
        let (flat, shared) = (OnceLock::new(), |array| request.shared.contains(&array));

        let flat = || flat.get_or_init(|| terms::flatten(&terms, &constants));
        let form = |method| match method {
            Method::Naive => Ok(Form::Naive(terms.clone())),
            Method::Uniform1d => uniform(flat()),
            Method::IndexedLinear => linear(flat(), &request.matrices),
            Method::FusedTp => {
                let own = used.iter().filter(|&&input| !shared(Array::Input(input))).map(|&input| inputs[input]);
                let output = if shared(Array::Output) { 0 } else { output };
                fused(terms.iter().map(|term| steps(term, shared)).collect(), own.sum::<usize>() + output)
            }
        };
        let form = match request.method {
            Some(method) => form(method).map_err(|reason| Error::Method { method, reason })?,
            None => Method::ALL.into_iter().find_map(|method| form(method).ok()).expect("the last always fits"),
        };
        Ok(Self {
            form,
            constants,
            sizes: (inputs, output),
            shared: request.shared.clone(),
            used,
            cpu: OnceLock::new(),
            #[cfg(feature = "gpu")]
            gpu: OnceLock::new(),
        })
    }

    pub fn method(&self) -> Method {
        match self.form {
            Form::Naive(_) => Method::Naive,
            Form::Uniform(_) => Method::Uniform1d,
            Form::Linear(..) => Method::IndexedLinear,
            Form::Fused(_) => Method::FusedTp,
        }
    }

    /// The multiplications for one row, about.
    pub fn work(&self) -> usize {
        let work = |terms: &Vec<Term>| terms.iter().map(|term| term.extents.iter().product::<usize>()).sum::<usize>();
        match &self.form {
            Form::Naive(terms) | Form::Uniform(terms) | Form::Linear(terms, _) => work(terms),
            Form::Fused(paths) => paths.iter().map(work).sum(),
        }
    }
}

fn uniform(terms: &[Term]) -> Result<Form, String> {
    if let Some(Term { extents, .. }) = terms.iter().find(|term| term.extents.len() > 1) {
        return Err(format!(
            "a path has modes of the extents {extents:?} beside those of its coefficients, and may have one"
        ));
    }
    if terms.iter().flat_map(Term::places).any(|place| place.strides.iter().any(|&stride| stride > 1)) {
        return Err("the mode that the coefficients lack is not the last of a segment".into());
    }
    Ok(Form::Uniform(terms.to_vec()))
}

fn linear(terms: &[Term], matrices: &[Array]) -> Result<Form, String> {
    for term in terms {
        if term.factors.len() != 2 {
            return Err(format!("a path has {} factors, and a matrix product has 2", term.factors.len()));
        }
        let users = |mode: usize| term.places().filter(|place| place.strides[mode] > 0).count();
        if let Some(count) = (0..term.extents.len()).map(users).find(|&count| count != 2) {
            return Err(format!("{count} operands of a path have one mode, and in a matrix product 2 have each"));
        }
    }
    let once = |array: &&Array| terms.iter().all(|term| term.places().filter(|at| at.array == **array).count() == 1);
    let matrix = matrices.iter().find(once).ok_or("no operand that is shared or indexed comes once in every path")?;
    Ok(Form::Linear(terms.to_vec(), *matrix))
}

fn fused(paths: Vec<Vec<Term>>, operands: usize) -> Result<Form, String> {
    let between = |steps: &Vec<Term>| steps.iter().rev().skip(1).map(|step| step.count(&step.output)).sum::<usize>();
    match operands + paths.iter().map(between).max().unwrap_or(0) {
        ..=FUSED_NUMBERS => Ok(Form::Fused(paths)),
        count => Err(format!("a row takes {count} numbers, and the most is {FUSED_NUMBERS}")),
    }
}
