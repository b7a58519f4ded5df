//! A polynomial that was compiled for the kernel `uniform_1d`, whose arguments are flat lists of its paths.

use super::product::{Operation, Path, Product, counts};
use crate::Result;
use crate::mace::module::Module;
use crate::program::{MAX_LAYERS, Parameter, Values, at_most};

pub(super) const CLASS: &str = "SegmentedPolynomialFromUniform1dJit";

/// What a path or a segment takes, with its lists.
const ITEM_BYTES: usize = 256;

pub(super) fn operations(module: Module) -> Result<Vec<Operation>> {
    let module = module.knowing(&[])?;
    let (list, mismatch) = (|name| counts(&module.field(name)?), || module.malformed("has lists that disagree"));
    let (ranks, lengths, all_buffers) = (list("buffer_dim")?, list("buffer_num_segments")?, list("operations")?);
    let (indices, coefficients) = (module.field("path_indices")?, module.field("path_coefficients")?);
    let (operand_counts, path_counts) = (list("num_operands")?, list("num_paths")?);
    let starts = [module.field("path_indices_start")?.numbers()?, module.field("path_coefficients_start")?.numbers()?];
    let (extent, mut rest) = (module.field("operand_extent")?.count()?, &all_buffers[..]);
    if [path_counts.len(), starts[0].len(), starts[1].len()] != [operand_counts.len(); 3] {
        return Err(mismatch());
    }

    let (mut first_index, mut first_constant) = (0, 0);
    let operation = |(n, operands): (usize, usize)| {
        at_most(MAX_LAYERS, operands, "operands in one product")?;
        let buffers = rest.split_off(..operands).ok_or_else(mismatch)?;
        let (mut modes, mut segments) = (Vec::new(), Vec::new());
        for &buffer in buffers {
            let (Some(&rank @ (0 | 1)), Some(&length)) = (ranks.get(buffer), lengths.get(buffer)) else {
                return Err(mismatch());
            };
            module.spend(length * ITEM_BYTES)?;
            modes.push("u".repeat(rank));
            segments.push(vec![vec![extent; rank]; length]);
        }
        module.spend(path_counts[n] * (ITEM_BYTES + operands * size_of::<usize>()))?;
        if [starts[0][n], starts[1][n]] != [first_index as f64, first_constant as f64] {
            return Err(mismatch());
        }
        // The lists may be too long to take whole.
        let path = |path: usize| {
            let index = |operand| indices.item(first_index + path * operands + operand)?.count();
            let values = Values::Float64(vec![coefficients.item(first_constant + path)?.number()?]);
            let coefficients = Parameter { name: String::new(), shape: Vec::new(), values };
            Ok(Path { indices: (0..operands).map(index).collect::<Result<_>>()?, coefficients })
        };
        let paths = (0..path_counts[n]).map(path).collect::<Result<_>>()?;
        (first_index, first_constant) = (first_index + path_counts[n] * operands, first_constant + path_counts[n]);
        Ok((buffers.to_vec(), Product::new(&indices, format!("{}+", modes.join(",")), segments, paths)?))
    };
    let operations = operand_counts.into_iter().enumerate().map(operation).collect::<Result<_>>()?;
    let is_left = !rest.is_empty() || indices.item(first_index).is_ok() || coefficients.item(first_constant).is_ok();
    if is_left { Err(mismatch()) } else { Ok(operations) }
}
