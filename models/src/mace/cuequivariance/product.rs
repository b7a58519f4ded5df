//! cuEquivariance's description of an operation, with every path and every constant.

use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irreps;
use crate::program::{MAX_LAYERS, Parameter, at_most};

/// A `SegmentedTensorProduct`. Its first operand is the weights, and its last the output.
pub(super) struct Product {
    /// The modes of each operand and then of the coefficients, as in `uv,iu,iv+`.
    pub subscripts: String,
    /// For each operand, the shape of each segment.
    pub segments: Vec<Vec<Vec<usize>>>,
    paths: Vec<Path>,
}

/// A segment of each operand, and the constants that join them.
pub(super) struct Path {
    pub indices: Vec<usize>,
    pub coefficients: Parameter,
}

pub(super) fn counts(list: &Value) -> Result<Vec<usize>> {
    list.items()?.iter().map(Value::count).collect()
}

impl Product {
    /// An error names `value`.
    pub fn new(value: &Value, subscripts: String, segments: Vec<Vec<Vec<usize>>>, paths: Vec<Path>) -> Result<Self> {
        let fits = |Path { indices, .. }: &Path| {
            indices.len() == segments.len() && indices.iter().zip(&segments).all(|(&n, all)| n < all.len())
        };
        if !paths.iter().all(fits) {
            return Err(value.malformed("has a path outside its operands"));
        }
        Ok(Self { subscripts, segments, paths })
    }

    /// One that was pickled as it is.
    pub fn read(value: &Value) -> Result<Self> {
        let state = value.state()?;
        let (mut modes, mut segments) = (Vec::new(), Vec::new());
        for operand in state.field("operands_and_subscripts")?.items()? {
            modes.push(operand.item(1)?.content()?.text()?);
            at_most(MAX_LAYERS, modes.len(), "operands or more in one product")?;
            let shapes = operand.item(0)?.state()?.field("segments")?.items()?;
            segments.push(shapes.iter().map(counts).collect::<Result<_>>()?);
        }
        let subscripts = format!("{}+{}", modes.join(","), state.field("coefficient_subscripts")?.content()?.text()?);
        let path = |value: &Value| {
            let state = value.state()?;
            Ok(Path {
                indices: counts(&state.field("indices")?)?,
                coefficients: state.field("coefficients")?.tensor()?,
            })
        };
        let paths = state.field("paths")?.items()?.iter().map(path).collect::<Result<_>>()?;
        Self::new(value, subscripts, segments, paths)
    }

    /// Each has an index for every operand, which lies among that operand's segments.
    pub fn paths(&self) -> &[Path] {
        &self.paths
    }

    /// Whether an operand has one segment for each block, of components by channels.
    pub fn spans(&self, operand: usize, irreps: &Irreps) -> bool {
        let sizes = self.segments[operand].iter().map(|shape| shape.get(..2));
        sizes.len() == irreps.len()
            && sizes.zip(irreps).all(|(size, (channels, irrep))| size == Some(&[irrep.components(), *channels]))
    }
}

/// One product of a polynomial, and for each of its operands the polynomial's input or output that it is.
pub(super) type Operation = (Vec<usize>, Product);
