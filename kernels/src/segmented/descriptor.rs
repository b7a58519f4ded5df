//! What a segmented polynomial is made of, which is also how it is stored.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize};

use crate::Error;
use crate::error::{MAX_NUMBERS, Result, ensure, numbers};

const VERSION: u32 = 1;

/// One row of an input or output: row-major arrays, one after another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Operand {
    /// The shape of each. A lone number has an empty one.
    pub segments: Vec<Vec<usize>>,
}

impl Operand {
    /// From the shapes of its segments.
    pub fn new(segments: impl IntoIterator<Item = impl Into<Vec<usize>>>) -> Self {
        Self { segments: segments.into_iter().map(Into::into).collect() }
    }

    /// The numbers in a row.
    pub fn size(&self) -> usize {
        self.segments.iter().map(|shape| numbers(shape).unwrap_or(usize::MAX)).fold(0, usize::saturating_add)
    }
}

/// Sums over the same modes of the same operands, which add to one output.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Product {
    /// A letter for each mode of each factor, then of the output, then after a `+` of the coefficients:
    /// `uv,iu,jv,kuv+ijk`. Modes that the output lacks are summed over.
    pub subscripts: String,
    /// The input of each factor. One may come several times.
    pub inputs: Vec<usize>,
    /// The output that it adds to.
    pub output: usize,
    /// Which segments meet.
    pub paths: Vec<Path>,
}

impl Product {
    /// From its fields.
    pub fn new(subscripts: impl Into<String>, inputs: impl Into<Vec<usize>>, output: usize, paths: Vec<Path>) -> Self {
        Self { subscripts: subscripts.into(), inputs: inputs.into(), output, paths }
    }

    /// The modes of each factor and the output, and those of the coefficients.
    pub(super) fn modes(&self) -> (Vec<&str>, &str) {
        let (operands, coefficients) = self.subscripts.split_once('+').unwrap_or((&self.subscripts, ""));
        (operands.split(',').collect(), coefficients)
    }
}

/// One term of a [`Product`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Path {
    /// A segment of each factor, and then one of the output.
    pub segments: Vec<usize>,
    /// Row-major over their modes. With no modes there is one.
    pub coefficients: Vec<f64>,
}

impl Path {
    /// From its fields.
    pub fn new(segments: impl Into<Vec<usize>>, coefficients: impl Into<Vec<f64>>) -> Self {
        Self { segments: segments.into(), coefficients: coefficients.into() }
    }
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Descriptor {
    #[serde(deserialize_with = "known_version")]
    version: u32,
    pub inputs: Vec<Operand>,
    pub outputs: Vec<Operand>,
    pub products: Vec<Product>,
}

/// Checked as it is read, before a later version's fields are met.
fn known_version<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        VERSION => Ok(VERSION),
        other => Err(serde::de::Error::custom(format!(
            "the polynomial has version {other}, and this release of mlipd-kernels reads version {VERSION}"
        ))),
    }
}

impl Descriptor {
    pub fn new(inputs: Vec<Operand>, outputs: Vec<Operand>, products: Vec<Product>) -> Self {
        Self { version: VERSION, inputs, outputs, products }
    }

    pub fn checked(self) -> Result<Self> {
        for (side, operands) in [("input", &self.inputs), ("output", &self.outputs)] {
            ensure!(!operands.is_empty(), Definition, "a polynomial needs an {side}");
            for (index, operand) in operands.iter().enumerate() {
                let empty = operand.segments.iter().any(|shape| shape.contains(&0));
                ensure!(!empty, Definition, "{side} {index} has a segment with an extent of 0");
                ensure!(operand.size() <= MAX_NUMBERS, Definition, "{side} {index} has over {MAX_NUMBERS} numbers");
            }
        }
        for (index, product) in self.products.iter().enumerate() {
            let within = |error| Error::Definition(format!("product {index} ({:?}): {error}", product.subscripts));
            self.check_modes(product).map_err(within)?;
            for (index, path) in product.paths.iter().enumerate() {
                let in_path = |error| within(Error::Definition(format!("path {index}: {error}")));
                self.check_path(product, path).map_err(in_path)?;
            }
        }
        Ok(self)
    }

    fn check_modes(&self, product: &Product) -> Result<()> {
        let (factors, (operands, coefficients)) = (product.inputs.len(), product.modes());
        for modes in operands.iter().chain([&coefficients]) {
            for mode in modes.chars() {
                ensure!(mode.is_alphabetic(), Definition, "{mode:?} is not a letter");
                ensure!(modes.matches(mode).count() == 1, Definition, "{modes:?} has the mode {mode} twice");
            }
        }
        let given = operands.len();
        ensure!(
            given == factors + 1,
            Definition,
            "it has subscripts for {given} operands, not {factors} factors and the output"
        );
        for mode in coefficients.chars() {
            let shared = operands.iter().any(|modes| modes.contains(mode));
            ensure!(shared, Definition, "only the coefficients have the mode {mode}");
        }
        for input in &product.inputs {
            ensure!(*input < self.inputs.len(), Definition, "there is no input {input}");
        }
        ensure!(product.output < self.outputs.len(), Definition, "there is no output {}", product.output);
        Ok(())
    }

    fn check_path(&self, product: &Product, path: &Path) -> Result<()> {
        let modes = self.extents(product, path)?;
        let extents = Vec::from_iter(modes.iter().map(|(_, extent)| *extent));
        ensure!(numbers(&extents).is_some(), Definition, "it sums over {MAX_NUMBERS} products for each row");
        let (own, given) = (product.modes().1, path.coefficients.len());
        let needed: usize = modes.iter().filter(|(mode, _)| own.contains(*mode)).map(|(_, extent)| extent).product();
        ensure!(given == needed, Definition, "it has {given} coefficients, and its modes need {needed}");
        ensure!(path.coefficients.iter().all(|value| value.is_finite()), Definition, "a coefficient is not finite");
        Ok(())
    }

    /// Each mode of a path, with its extent.
    pub fn extents(&self, product: &Product, path: &Path) -> Result<Vec<(char, usize)>> {
        let (given, needed) = (path.segments.len(), product.inputs.len() + 1);
        ensure!(given == needed, Definition, "it names {given} segments for {needed} operands");
        let inputs = product.inputs.iter().map(|&input| ("input", input, &self.inputs[input]));
        let operands = inputs.chain([("output", product.output, &self.outputs[product.output])]);
        let mut extents: Vec<(char, usize)> = Vec::new();
        for (((side, index, operand), &segment), modes) in operands.zip(&path.segments).zip(product.modes().0) {
            ensure!(segment < operand.segments.len(), Definition, "{side} {index} has no segment {segment}");
            let shape = &operand.segments[segment];
            let fits = shape.len() == modes.chars().count();
            ensure!(
                fits,
                Definition,
                "segment {segment} of {side} {index} has the shape {shape:?}, for the modes {modes:?}"
            );
            for (mode, &extent) in modes.chars().zip(shape) {
                match extents.iter().find(|(known, _)| *known == mode) {
                    Some(&(_, earlier)) => {
                        ensure!(
                            earlier == extent,
                            Definition,
                            "the mode {mode} has the extents {earlier} and {extent}"
                        );
                    }
                    None => extents.push((mode, extent)),
                }
            }
        }
        Ok(extents)
    }

    /// Each factor in turn changes places with the output, whose gradient is a further input.
    pub fn backward(&self, outputs: Range<usize>) -> Self {
        let mut products = Vec::new();
        for product in self.products.iter().filter(|product| outputs.contains(&product.output)) {
            let ((modes, coefficients), last) = (product.modes(), product.inputs.len());
            let mut turned = BTreeMap::<usize, Vec<Path>>::new();
            for path in &product.paths {
                // Of equal factors the first stands for all, so that a high power gives one path.
                let mut equal = BTreeMap::new();
                for factor in 0..last {
                    equal
                        .entry((product.inputs[factor], path.segments[factor], modes[factor]))
                        .or_insert((factor, 0.0))
                        .1 += 1.0;
                }
                for (factor, count) in equal.into_values() {
                    let mut path = path.clone();
                    path.segments.swap(factor, last);
                    path.coefficients.iter_mut().for_each(|value| *value *= count);
                    turned.entry(factor).or_default().push(path);
                }
            }
            for (factor, paths) in turned {
                let (mut modes, mut inputs) = (modes.clone(), product.inputs.clone());
                modes.swap(factor, last);
                inputs[factor] = self.inputs.len() + product.output - outputs.start;
                let subscripts = modes.join(",") + if coefficients.is_empty() { "" } else { "+" } + coefficients;
                products.push(Product::new(subscripts, inputs, product.inputs[factor], paths));
            }
        }
        Self::new([&self.inputs, &self.outputs[outputs]].concat(), self.inputs.clone(), products)
    }
}
