//! Checking a call's tensors against a polynomial, and handing each output to the back end.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, PoisonError};

use burn_tensor::{DType, FloatDType, Tensor};

use super::method::Request;
use super::terms::Array;
use super::{Index, Method, Plan, SegmentedPolynomial};
use crate::KernelBackend;
use crate::backend::{precision, primitive, tensor};
use crate::error::{MAX_NUMBERS, Result, ensure, numbers};

/// How a [`SegmentedPolynomial`] is evaluated. By default nothing is indexed, and the rest is chosen for you.
#[derive(Debug, Clone, Default)]
pub struct Options {
    inputs: BTreeMap<usize, Index>,
    outputs: BTreeMap<usize, Index>,
    method: Option<Method>,
    math: Option<FloatDType>,
}

impl Options {
    /// Each row of the batch reads the row of this input that the index names.
    #[must_use]
    pub fn index_input(mut self, input: usize, index: &Index) -> Self {
        self.inputs.insert(input, index.clone());
        self
    }

    /// Each row of the batch adds to the row of this output that the index names.
    #[must_use]
    pub fn index_output(mut self, output: usize, index: &Index) -> Self {
        self.outputs.insert(output, index.clone());
        self
    }

    /// This method or an error, in place of the first that fits.
    #[must_use]
    pub fn method(mut self, method: Method) -> Self {
        self.method = Some(method);
        self
    }

    /// Computes in `F32` or `F64`. The default is `F64` if any input is. It does not change the outputs' type.
    #[must_use]
    pub fn math(mut self, precision: FloatDType) -> Self {
        self.math = Some(precision);
        self
    }
}

/// Which row of a tensor belongs to a row of the batch.
#[derive(Debug, Clone)]
pub(crate) enum Rows {
    Own,
    Shared,
    Indexed(Index),
}

impl Rows {
    pub fn count(&self, batch: usize) -> usize {
        match self {
            Self::Own => batch,
            Self::Shared => 1,
            Self::Indexed(index) => index.rows(),
        }
    }
}

/// One output of one call, whose shapes have been checked.
#[derive(Clone)]
pub struct Job {
    polynomial: SegmentedPolynomial,
    /// Which output.
    number: usize,
    pub(crate) plan: Arc<Plan>,
    pub(crate) batch: usize,
    pub(crate) inputs: Vec<Rows>,
    pub(crate) output: Rows,
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "output {} of {:?} by {}", self.number, self.polynomial, self.plan.method())
    }
}

impl Job {
    pub(crate) fn shape(&self) -> [usize; 2] {
        [self.output.count(self.batch), self.plan.sizes.1]
    }

    /// The job that gives an input's gradient, from the inputs and the output's. It keeps the method if that fits.
    pub(crate) fn backward(&self, input: usize) -> Self {
        let inputs = self.inputs.iter().chain([&self.output]).cloned().collect();
        let layout = Layout { batch: self.batch, inputs, outputs: self.inputs.clone() };
        let job = |method| self.polynomial.backward_of(self.number).job(&layout, input, method);
        job(Some(self.plan.method())).or_else(|_| job(None)).expect("some method fits")
    }
}

/// How the tensors of a call meet its batch.
struct Layout {
    batch: usize,
    inputs: Vec<Rows>,
    outputs: Vec<Rows>,
}

impl SegmentedPolynomial {
    /// Each output, as `[row, number]`, in a type that holds those of all inputs.
    ///
    /// An input has a row for each row of the batch, or one row that all share, or an index.
    pub fn evaluate<B: KernelBackend>(&self, inputs: &[Tensor<B, 2>], options: &Options) -> Result<Vec<Tensor<B, 2>>> {
        let layout = self.layout(inputs, options)?;
        let jobs = (0..self.outputs().len()).map(|output| self.job(&layout, output, options.method));
        let results = run(&jobs.collect::<Result<Vec<_>>>()?, inputs, options)?;
        let wider = |a, b| {
            if a == b {
                a
            } else if [a, b].contains(&DType::F64) {
                DType::F64
            } else {
                DType::F32
            }
        };
        let storage = inputs.iter().map(Tensor::dtype).fold(inputs[0].dtype(), wider);
        Ok(results.into_iter().map(|result| result.cast(storage)).collect())
    }

    /// The gradient by one input, given that by each output. It has the shape and the type of that input.
    ///
    /// It evaluates the [backward](Self::backward), so autodiff can differentiate it, as a loss on forces needs.
    pub fn gradient<B: KernelBackend>(
        &self,
        input: usize,
        inputs: &[Tensor<B, 2>],
        output_gradients: &[Tensor<B, 2>],
        options: &Options,
    ) -> Result<Tensor<B, 2>> {
        let Layout { batch, inputs: read, outputs: written } = self.layout(inputs, options)?;
        ensure!(input < inputs.len(), Shape, "there is no input {input}");
        let (given, needed) = (output_gradients.len(), written.len());
        ensure!(given == needed, Shape, "there are gradients for {given} outputs, and the polynomial has {needed}");
        for (output, gradient) in output_gradients.iter().enumerate() {
            let (given, needed) = (gradient.dims(), [written[output].count(batch), self.outputs()[output].size()]);
            ensure!(given == needed, Shape, "output {output} has the shape {needed:?}, and its gradient {given:?}");
        }
        let layout = Layout { batch, inputs: [&read[..], &written].concat(), outputs: read };
        let job = self.backward().job(&layout, input, options.method)?;
        Ok(run(&[job], &[inputs, output_gradients].concat(), options)?.remove(0).cast(inputs[input].dtype()))
    }

    /// The method that [`evaluate`](Self::evaluate) would use for each output.
    pub fn methods<B: KernelBackend>(&self, inputs: &[Tensor<B, 2>], options: &Options) -> Result<Vec<Method>> {
        let layout = self.layout(inputs, options)?;
        (0..self.outputs().len()).map(|output| Ok(self.job(&layout, output, options.method)?.plan.method())).collect()
    }

    fn layout<B: KernelBackend>(&self, tensors: &[Tensor<B, 2>], options: &Options) -> Result<Layout> {
        let (given, needed) = (tensors.len(), self.inputs().len());
        ensure!(given == needed, Shape, "the polynomial takes {needed} inputs, not {given}");
        // Whatever has a say in the size of the batch.
        let mut claims = Vec::new();
        for (side, indices, count) in
            [("input", &options.inputs, needed), ("output", &options.outputs, self.outputs().len())]
        {
            for (&at, index) in indices {
                ensure!(at < count, Shape, "there is an index for {side} {at}, which the polynomial lacks");
                claims.push((("the index of ", side, at), index.values().len()));
            }
        }
        let mut inputs = Vec::new();
        for (input, (tensor, operand)) in tensors.iter().zip(self.inputs()).enumerate() {
            let ([rows, given], needed) = (tensor.dims(), operand.size());
            ensure!(
                given == needed,
                Shape,
                "input {input} has {given} numbers in a row, and the polynomial takes {needed}"
            );
            inputs.push(match options.inputs.get(&input) {
                Some(index) => {
                    let known = index.rows();
                    ensure!(known == rows, Shape, "input {input} has {rows} rows, and its index was made for {known}");
                    Rows::Indexed(index.clone())
                }
                None if rows == 1 => Rows::Shared,
                None => {
                    claims.push((("", "input", input), rows));
                    Rows::Own
                }
            });
        }
        let name = |(part, side, at)| format!("{part}{side} {at}");
        for pair in claims.windows(2) {
            let [(one, a), (other, b)] = [pair[0], pair[1]];
            ensure!(
                a == b,
                Shape,
                "{} makes a batch of {a} rows, and {} one of {b}; an input with other rows needs an Index",
                name(one),
                name(other)
            );
        }
        let output = |output| options.outputs.get(&output).cloned().map_or(Rows::Own, Rows::Indexed);
        let outputs = (0..self.outputs().len()).map(output).collect();
        Ok(Layout { batch: claims.first().map_or(1, |claim| claim.1), inputs, outputs })
    }

    fn job(&self, layout: &Layout, number: usize, method: Option<Method>) -> Result<Job> {
        let (batch, inputs, output) = (layout.batch, layout.inputs.clone(), layout.outputs[number].clone());
        let arrays = inputs.iter().enumerate().map(|(input, rows)| (Array::Input(input), rows));
        let mut arrays =
            Vec::from_iter(arrays.chain([(Array::Output, &output)]).filter(|each| !matches!(each.1, Rows::Own)));
        arrays.sort_by_key(|(_, rows)| rows.count(batch));
        let shared = arrays.iter().filter(|(_, rows)| matches!(rows, Rows::Shared)).map(|(array, _)| *array);
        let request = Request {
            output: number,
            method,
            shared: shared.chain([Array::Constants]).collect(),
            matrices: arrays.iter().map(|(array, _)| *array).collect(),
        };
        let mut plans = self.0.plans.lock().unwrap_or_else(PoisonError::into_inner);
        let plan =
            plans.entry(request).or_insert_with_key(|request| Plan::new(&self.0.descriptor, request).map(Arc::new));
        Ok(Job { polynomial: self.clone(), number, plan: plan.clone()?, batch, inputs, output })
    }
}

/// The results are in the precision of the arithmetic.
fn run<B: KernelBackend>(jobs: &[Job], inputs: &[Tensor<B, 2>], options: &Options) -> Result<Vec<Tensor<B, 2>>> {
    for shape in inputs.iter().map(Tensor::dims).chain(jobs.iter().map(Job::shape)) {
        ensure!(numbers(&shape).is_some(), Shape, "a tensor of the shape {shape:?} has over {MAX_NUMBERS} numbers");
    }
    let math = precision::<B>(inputs.iter().map(|input| (input.device(), input.dtype())), options.math)?;
    let inputs = Vec::from_iter(inputs.iter().map(|input| primitive(input.clone().cast(math))));
    Ok(jobs.iter().map(|job| tensor(B::mlipd_segmented(job, inputs.clone()))).collect())
}
