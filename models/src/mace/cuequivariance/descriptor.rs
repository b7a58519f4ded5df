//! Finding the products in one of cuEquivariance's modules, which its releases keep in different ways.

use super::product::{Operation, Product, counts};
use super::{naive, uniform};
use crate::Result;
use crate::checkpoint::Value;
use crate::mace::layout::Layout;
use crate::mace::module::Module;

pub(in crate::mace) const PACKAGE: &str = "cuequivariance_torch";

/// The products of a `SegmentedPolynomial` in `owner`, of the weights and `inputs` other inputs. Its last input may
/// repeat.
pub(super) fn polynomial(owner: &Module, value: &Value, inputs: usize) -> Result<Vec<Product>> {
    let product = |(buffers, product): Operation| {
        let read = (0..product.segments.len().saturating_sub(1)).map(|operand| operand.min(inputs));
        if !buffers.into_iter().eq(read.chain([inputs + 1])) {
            return Err(value.malformed("reads its inputs in an unknown order"));
        }
        Ok(product)
    };
    operations(owner, value)?.into_iter().map(product).collect()
}

fn operations(owner: &Module, value: &Value) -> Result<Vec<Operation>> {
    let is_polynomial =
        value.package() == Some(PACKAGE) && value.name().is_some_and(|name| name.ends_with(".SegmentedPolynomial"));
    if let (true, Ok(described)) = (is_polynomial, value.argument(0)) {
        let operation = |operation: &Value| {
            Ok((counts(&operation.item(0)?.state()?.field("buffers")?)?, Product::read(&operation.item(1)?)?))
        };
        return described.state()?.field("operations")?.items()?.iter().map(operation).collect();
    }
    // From 0.6 to 0.9 only what it was compiled to is left. Its `fallback` is `m`, or else the same function.
    let compiled = Module::open(value, PACKAGE, &["SegmentedPolynomial"])?.knowing(&["m", "fallback"])?;
    let method = Module::open(&compiled.field("fallback")?, PACKAGE, &[naive::CLASS, uniform::CLASS])?;
    if method.class == naive::CLASS { naive::operations(owner, method) } else { uniform::operations(method) }
}

/// One of cuEquivariance's modules.
pub(super) struct Described<'a> {
    pub module: Module<'a>,
    pub products: Vec<Product>,
    /// Of the features that it takes, and of those that it gives.
    pub layouts: [Layout; 2],
}

impl<'a> Described<'a> {
    /// Opens a module of `class` that takes `inputs` inputs besides its weights.
    pub fn open(value: &Value<'a>, class: &str, inputs: usize) -> Result<Self> {
        let known = ["f", "transpose_*", "weight", "projection", "shared_weights", "internal_weights"];
        let module = Module::open(value, PACKAGE, &[class])?.knowing(&known)?;
        let function = module.field("f")?;
        let (products, first, last) = if let Some(last) = module.get("transpose_out") {
            let first = module.get("transpose_in").map_or_else(|| module.field("transpose_in1"), Ok)?;
            (polynomial(&module, &function, inputs)?, first, last)
        } else {
            // Up to 0.5 the transpositions are inside, with one for the weights before the others.
            let inner = Module::open(&function, PACKAGE, &["EquivariantTensorProduct"])?;
            let classes = ["Transpose2Dispatcher", "Transpose3Dispatcher"];
            let first = Module::open(&inner.field("transpose_in")?, PACKAGE, &classes)?.list("tp")?.into_iter().nth(1);
            let products = inner.field("etp")?.state()?.field("ds")?.items()?;
            (
                products.iter().map(Product::read).collect::<Result<_>>()?,
                first.ok_or_else(|| inner.malformed("has no transposition"))?,
                inner.field("transpose_out")?,
            )
        };
        match (Layout::transposition(&first)?, Layout::transposition(&last)?) {
            ([input, Layout::IrMul], [Layout::IrMul, output]) => {
                Ok(Self { module, products, layouts: [input, output] })
            }
            _ => Err(module.unsupported("a product in the layout mul_ir")),
        }
    }

    /// Its one product, which must have these subscripts, and after its weights the irreps of these names.
    pub fn only(&self, subscripts: &str, irreps: &[&str]) -> Result<&Product> {
        let unknown = || self.module.unsupported(&format!("a product other than {subscripts} of its irreps"));
        let [product] = &self.products[..] else { return Err(unknown()) };
        if product.subscripts != subscripts || product.segments.len() != irreps.len() + 1 {
            return Err(unknown());
        }
        for (operand, name) in (1..).zip(irreps) {
            if !product.spans(operand, &self.module.irreps(name)?) {
                return Err(unknown());
            }
        }
        Ok(product)
    }
}
