//! cuEquivariance's symmetric contraction, which has one table of weights for all outputs and orders.

use std::collections::BTreeMap;

use super::components;
use super::descriptor::Described;
use super::product::Path;
use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irrep;
use crate::mace::Lowering;
use crate::mace::contraction::Monomials;
use crate::mace::layout::Layout;
use crate::mace::linear::Block;
use crate::mace::module::Module;
use crate::program::{Operation, PolynomialOrder, Weights};

impl Lowering {
    /// `elements` is 1 where all share their weights.
    pub(in crate::mace) fn cuequivariance_contraction(
        &mut self,
        value: &Value,
        inputs: &[Block],
        elements: usize,
    ) -> Result<Vec<Block>> {
        let Described { module, products, layouts } = Described::open(value, "SymmetricContraction", 1)?;
        self.assume(&module, layouts[1])?;
        let mismatch = || module.malformed("does not fit its input");
        let (weights, outputs) = (module.field("weight")?.tensor()?, module.irreps("irreps_out")?);
        let &[stored_elements, rows, channels] = &weights.shape[..] else { return Err(mismatch()) };
        // The product block hands it ir_mul, whatever the rest of the model uses.
        if layouts[0] != Layout::IrMul
            || stored_elements != elements
            || weights.values.len() == 0
            || !module.irreps("irreps_in")?.into_iter().eq(inputs.iter().map(|block| (block.channels, block.irrep)))
            || outputs.iter().any(|output| output.0 != channels)
        {
            return Err(mismatch());
        }
        let projection = projection(&module, rows)?;
        let variables: usize = inputs.iter().map(|block| block.irrep.components()).sum();
        let results = components(outputs.iter().map(|output| output.1));

        // For each output and order.
        let mut sums = vec![BTreeMap::<usize, Monomials>::new(); outputs.len()];
        for product in products {
            let order = product.segments.len().checked_sub(2).ok_or_else(mismatch)?;
            let counts = [vec![projection.len()], vec![variables; order], vec![results.len()]].concat();
            if product.subscripts != format!("{}u+", "u,".repeat(order + 1))
                || !product.segments.iter().map(Vec::len).eq(counts)
                || product.segments.iter().flatten().any(|shape| *shape != [channels])
            {
                return Err(mismatch());
            }
            for Path { indices, coefficients } in product.paths() {
                let constant = coefficients.values.iter().next().ok_or_else(mismatch)?;
                let (output, component) = results[indices[order + 1]];
                let monomials = sums[output].entry(order).or_default();
                for &(row, share) in &projection[indices[0]] {
                    module.spend(size_of_val(&indices[..]))?;
                    monomials.add(&module, component, indices[1..=order].to_vec(), row, share * constant)?;
                }
            }
        }

        let stride = if elements > 1 { rows * channels } else { 0 };
        let all = Weights::matrix(self.graph.add_parameter(weights), rows, channels).by_element(stride);
        let block = |((_, irrep), sums): ((usize, Irrep), BTreeMap<usize, Monomials>)| {
            let orders = sums.into_values().filter_map(|monomials| with_own_rows(monomials, all)).collect();
            let operation =
                Operation::Polynomial { inputs: inputs.iter().map(|block| block.feature).collect(), orders };
            Block { feature: self.graph.push(irrep.degree, channels, operation), irrep, channels }
        };
        Ok(outputs.into_iter().zip(sums).map(block).collect())
    }
}

/// For each weight of the descriptor, the stored rows that it is made from, with their shares. The stored rows are
/// those of MACE's original basis, unless the model uses the reduced one.
fn projection(module: &Module, rows: usize) -> Result<Vec<Vec<(usize, f64)>>> {
    let Some(matrix) = module.get("projection") else {
        module.spend(64 * rows)?;
        return Ok((0..rows).map(|row| vec![(row, 1.0)]).collect());
    };
    let matrix = matrix.tensor()?;
    let columns = matrix.values.len() / rows;
    if matrix.shape != [rows, columns] {
        return Err(module.malformed("does not fit its projection"));
    }
    module.spend(64 * matrix.values.len())?;
    let column = |column| {
        let shares = (0..rows).map(|row| (row, matrix.values.get(row * columns + column)));
        shares.filter(|(_, share)| *share != 0.0).collect()
    };
    Ok((0..columns).map(column).collect())
}

/// The terms, with only those rows of `all` that they read.
fn with_own_rows(monomials: Monomials, all: Weights) -> Option<PolynomialOrder> {
    let mut terms = monomials.terms();
    let rows = terms.iter().map(|term| term.row);
    let (first, last) = (rows.clone().min()?, rows.max()?);
    terms.iter_mut().for_each(|term| term.row -= first);
    Some(PolynomialOrder { weights: all.rows(first, last - first + 1), terms })
}
