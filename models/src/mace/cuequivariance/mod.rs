//! The modules that stand in for e3nn's in a model that was converted to cuEquivariance.

mod contraction;
mod descriptor;
mod fx;
mod naive;
mod product;
mod uniform;

use std::collections::BTreeMap;

use self::descriptor::Described;
pub(super) use self::descriptor::PACKAGE;
use self::product::{Path, Product};
use super::layout::Layout;
use super::linear::{Block, Sum};
use super::module::Module;
use super::{Lowering, convolution};
use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irrep;

/// The subscripts of a convolution with a segment for each component, and a path for each coupling constant.
const FLAT: &str = "u,u,,u+";

/// The paths in the order of their weights, if each has its own.
fn by_weights<'a>(module: &Module, product: &'a Product) -> Result<Vec<&'a Path>> {
    let mut paths: Vec<_> = product.paths().iter().collect();
    paths.sort_by_key(|path| path.indices[0]);
    if !paths.iter().map(|path| path.indices[0]).eq(0..product.segments[0].len()) {
        return Err(module.unsupported("paths that share weights"));
    }
    Ok(paths)
}

impl Lowering {
    fn described<'a>(&mut self, value: &Value<'a>, class: &str, inputs: usize) -> Result<Described<'a>> {
        let described = Described::open(value, class, inputs)?;
        described.layouts.into_iter().try_for_each(|layout| self.assume(&described.module, layout))?;
        Ok(described)
    }

    pub(super) fn cuequivariance_linear(&mut self, value: &Value, inputs: &[Block]) -> Result<Vec<Sum>> {
        let described = self.described(value, "Linear", 1)?;
        let (module, product) = (&described.module, described.only("uv,iu,iv+", &["irreps_in", "irreps_out"])?);
        let path = |Path { indices, coefficients }: &Path| match coefficients.values.len() {
            1 => Ok((indices[1], indices[2], coefficients.values.get(0))),
            _ => Err(module.malformed("has a path without a factor")),
        };
        let paths = by_weights(module, product)?.into_iter().map(path).collect::<Result<Vec<_>>>()?;
        self.mix(module, (inputs, "irreps_in"), &paths, false)
    }

    pub(super) fn cuequivariance_by_element(&mut self, value: &Value, inputs: &[Block]) -> Result<Vec<Sum>> {
        let described = self.described(value, "FullyConnectedTensorProduct", 2)?;
        let module = &described.module;
        let product = described.only("uvw,iu,jv,kw+ijk", &["irreps_in1", "irreps_in2", "irreps_out"])?;
        let path = |Path { indices, coefficients }: &Path| {
            let (size, values) = (product.segments[1][indices[1]][0], &coefficients.values);
            let factor = values.iter().next().unwrap_or(f64::NAN);
            let is_identity = |(n, value): (usize, f64)| {
                (value - if n / size == n % size { factor } else { 0.0 }).abs() <= 1e-6 * factor.abs()
            };
            if coefficients.shape != [size, 1, size] || !values.iter().enumerate().all(is_identity) {
                return Err(module.unsupported("a path that mixes components"));
            }
            Ok((indices[1], indices[3], factor))
        };
        let paths = by_weights(module, product)?.into_iter().map(path).collect::<Result<Vec<_>>>()?;
        self.mix(module, (inputs, "irreps_in1"), &paths, true)
    }

    pub(super) fn cuequivariance_paths(&mut self, value: &Value, inputs: &[Block]) -> Result<Vec<convolution::Path>> {
        let described = self.described(value, "ChannelWiseTensorProduct", 2)?;
        let module = &described.module;
        let outputs = convolution::outputs(module, inputs)?;
        if described.products.iter().any(|product| product.subscripts == FLAT) {
            let paths = self.flat_paths(module, &described.products, inputs)?;
            let fits =
                |path: &convolution::Path| outputs.get(path.output) == Some(&(inputs[path.input].channels, path.irrep));
            return if paths.iter().all(fits) { Ok(paths) } else { Err(module.malformed("does not fit its output")) };
        }
        let product = described.only("uv,iu,jv,kuv+ijk", &["irreps_in1", "irreps_in2", "irreps_out"])?;
        let path = |Path { indices, coefficients }: &Path| {
            let [input, harmonic, output] = [indices[1], indices[2], indices[3]];
            let irrep = outputs[output].1;
            if coefficients.shape != [inputs[input].irrep.components(), 2 * harmonic + 1, irrep.components()] {
                return Err(module.malformed("has a coupling of the wrong shape"));
            }
            Ok(convolution::Path { input, harmonic, output, irrep, coupling: coefficients.values.iter().collect() })
        };
        by_weights(module, product)?.into_iter().map(path).collect()
    }

    /// MACE's wrapper of a product that also sums over the neighbours.
    pub(super) fn fused_paths(&mut self, value: &Value, inputs: &[Block]) -> Result<Vec<convolution::Path>> {
        let module = Module::open(value, "mace", &["CueqConvFusionWrapper"])?.knowing(&["conv_tp"])?;
        self.assume(&module, Layout::IrMul)?;
        self.flat_paths(&module, &descriptor::polynomial(&module, &module.field("conv_tp")?, 2)?, inputs)
    }

    fn flat_paths(&self, module: &Module, products: &[Product], inputs: &[Block]) -> Result<Vec<convolution::Path>> {
        let mismatch = || module.malformed("does not fit its input");
        let [product] = products else { return Err(mismatch()) };
        let (features, harmonics) =
            (components(inputs.iter().map(|block| block.irrep)), components(self.harmonics.clone()));
        if product.subscripts != FLAT
            || product.segments.len() != 4
            || product.segments[2].len() != harmonics.len()
            || !product.segments[1]
                .iter()
                .map(|shape| &shape[..])
                .eq(features.iter().map(|&(block, _)| [inputs[block].channels]))
        {
            return Err(mismatch());
        }
        let mut groups = vec![Vec::new(); product.segments[0].len()];
        for Path { indices, coefficients } in product.paths() {
            let constant = coefficients.values.iter().next().ok_or_else(mismatch)?;
            groups[indices[0]].push((features[indices[1]], harmonics[indices[2]], indices[3], constant));
        }

        // The path of each output, by the first component of that.
        let mut starts = BTreeMap::new();
        let mut paths = Vec::new();
        for group in groups {
            let &((input, _), (harmonic, _), ..) = group.first().ok_or_else(mismatch)?;
            let (first, last) =
                group.iter().fold((usize::MAX, 0), |(low, high), term| (low.min(term.2), high.max(term.2)));
            let mut reached = inputs[input].irrep.times(self.harmonics[harmonic]);
            let irrep = reached.find(|irrep| irrep.components() == last - first + 1).ok_or_else(mismatch)?;
            let size = inputs[input].irrep.components() * (2 * harmonic + 1) * irrep.components();
            module.spend(size * size_of::<f64>())?;
            let mut coupling = vec![0.0; size];
            for ((block, i), (degree, j), k, constant) in group {
                if (block, degree) != (input, harmonic) {
                    return Err(module.unsupported("paths that share weights"));
                }
                coupling[(i * (2 * harmonic + 1) + j) * irrep.components() + k - first] += constant;
            }
            starts.insert(first, paths.len());
            paths.push(convolution::Path { input, harmonic, output: usize::MAX, irrep, coupling });
        }
        let mut next = 0;
        for (output, (first, path)) in starts.into_iter().enumerate() {
            if first != next {
                return Err(mismatch());
            }
            (paths[path].output, next) = (output, next + paths[path].irrep.components());
        }
        if next == product.segments[3].len() { Ok(paths) } else { Err(mismatch()) }
    }
}

/// Every component of some blocks, as its block and its place in that.
fn components(irreps: impl IntoIterator<Item = Irrep>) -> Vec<(usize, usize)> {
    let blocks = irreps.into_iter().enumerate();
    blocks.flat_map(|(block, irrep)| (0..irrep.components()).map(move |component| (block, component))).collect()
}
