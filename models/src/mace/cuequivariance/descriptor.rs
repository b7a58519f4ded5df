//! cuEquivariance's descriptions of its operations, which hold every path and every constant as data.

use crate::checkpoint::Value;
use crate::irreps::Irreps;
use crate::mace::layout::Layout;
use crate::mace::module::Module;
use crate::program::{MAX_LAYERS, Parameter, at_most};
use crate::{ImportError, Result};

pub(in crate::mace) const PACKAGE: &str = "cuequivariance_torch";

/// A `SegmentedTensorProduct`. Its first operand is the weights, and its last the output.
pub(super) struct Product<'a> {
    /// The modes of each operand and then of the coefficients, as in `uv,iu,iv+`.
    pub subscripts: String,
    /// For each operand, the shape of each segment.
    pub segments: Vec<Vec<Vec<usize>>>,
    paths: Value<'a>,
}

/// A segment of each operand, and the constants that join them.
pub(super) struct Path {
    pub indices: Vec<usize>,
    pub coefficients: Parameter,
}

fn counts(list: &Value) -> Result<Vec<usize>> {
    list.items()?.iter().map(Value::count).collect()
}

impl<'a> Product<'a> {
    fn read(value: &Value<'a>) -> Result<Self> {
        let state = value.state()?;
        let (mut modes, mut segments) = (Vec::new(), Vec::new());
        for operand in state.field("operands_and_subscripts")?.items()? {
            modes.push(operand.item(1)?.content()?.text()?);
            at_most(MAX_LAYERS, modes.len(), "operands or more in one product")?;
            let shapes = operand.item(0)?.state()?.field("segments")?.items()?;
            segments.push(shapes.iter().map(counts).collect::<Result<_>>()?);
        }
        let subscripts = format!("{}+{}", modes.join(","), state.field("coefficient_subscripts")?.content()?.text()?);
        Ok(Self { subscripts, segments, paths: state.field("paths")? })
    }

    /// Each has an index for every operand, which lies among that operand's segments.
    pub fn paths(&self) -> Result<Vec<Path>> {
        let path = |value: &Value| {
            let state = value.state()?;
            let indices = counts(&state.field("indices")?)?;
            if indices.len() != self.segments.len()
                || indices.iter().zip(&self.segments).any(|(&n, all)| n >= all.len())
            {
                return Err(value.malformed("has a path outside its operands"));
            }
            Ok(Path { indices, coefficients: state.field("coefficients")?.tensor()? })
        };
        self.paths.items()?.iter().map(path).collect()
    }

    /// Whether an operand has one segment for each block, of components by channels.
    pub fn spans(&self, operand: usize, irreps: &Irreps) -> bool {
        let sizes = self.segments[operand].iter().map(|shape| shape.get(..2));
        sizes.len() == irreps.len()
            && sizes.zip(irreps).all(|(size, (channels, irrep))| size == Some(&[irrep.components(), *channels]))
    }
}

/// The products of a `SegmentedPolynomial` of the weights and `inputs` other inputs. Its last input may repeat.
pub(super) fn polynomial<'a>(value: &Value<'a>, inputs: usize) -> Result<Vec<Product<'a>>> {
    let name = value.name().filter(|_| value.package() == Some(PACKAGE));
    let (Some(true), Ok(described)) = (name.map(|name| name.ends_with(".SegmentedPolynomial")), value.argument(0))
    else {
        return Err(ImportError::Unsupported(format!(
            "{}, which does not describe itself, as in files from cuEquivariance 0.6 to 0.9; \
             convert the model back with mace.cli.convert_cueq_e3nn",
            value.path()
        )));
    };
    let product = |operation: &Value<'a>| {
        let product = Product::read(&operation.item(1)?)?;
        let read = (0..product.segments.len().saturating_sub(1)).map(|operand| operand.min(inputs));
        if !counts(&operation.item(0)?.state()?.field("buffers")?)?.into_iter().eq(read.chain([inputs + 1])) {
            return Err(value.malformed("reads its inputs in an unknown order"));
        }
        Ok(product)
    };
    described.state()?.field("operations")?.items()?.iter().map(product).collect()
}

/// One of cuEquivariance's modules.
pub(super) struct Described<'a> {
    pub module: Module<'a>,
    pub products: Vec<Product<'a>>,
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
            (polynomial(&function, inputs)?, first, last)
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
    pub fn only(&self, subscripts: &str, irreps: &[&str]) -> Result<&Product<'a>> {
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
