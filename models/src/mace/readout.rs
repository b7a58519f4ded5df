//! The readouts. Of their outputs and hidden channels, only the requested head's are computed.

use super::linear::{Block, Sum};
use super::module::Module;
use super::{Lowering, ONE, network};
use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irrep;
use crate::program::{Feature, Term};

impl Lowering {
    pub(super) fn readout(&mut self, model: &Module, value: &Value, features: &[Block]) -> Result<Feature> {
        let classes = ["LinearReadoutBlock", "NonLinearReadoutBlock", "NonLinearBiasReadoutBlock"];
        let module = Module::open(value, "mace", &classes)?;
        let (hidden, last): (&[&str], _) = match module.class {
            "LinearReadoutBlock" => (&[], "linear"),
            "NonLinearReadoutBlock" => (&["linear_1"], "linear_2"),
            _ => (&["linear_1", "linear_mid"], "linear_2"),
        };
        let module = module.knowing(&[hidden, &[last, "non_linearity"]].concat())?;
        // With more than one, each head has its own equal share of the hidden channels.
        let shares = module.get("num_heads").map_or(Ok(1), |count| count.count())?.max(1);
        if shares > 1 && shares != self.heads {
            return Err(module.malformed("does not divide among the heads"));
        }
        if shares > 1 && hidden.len() > 1 && !masks_twice(model, &module)? {
            return Err(module.unsupported("several heads from before mace-torch 0.3.15, which changed their meaning,"));
        }

        let (mut inputs, mut input_shares) = (features.to_vec(), 1);
        for name in hidden {
            let sum = self.share(&module, name, &inputs, [input_shares, shares])?;
            let channels = sum.channels * shares;
            let feature = self.activated(sum, network::uniform_activation(&module.field("non_linearity")?)?);
            (inputs, input_shares) = (vec![Block { feature, irrep: Irrep::SCALAR, channels }], shares);
        }
        match self.share(&module, last, &inputs, [input_shares, self.heads])? {
            energy if energy.channels == 1 => Ok(energy.finish(&mut self.graph).feature),
            _ => Err(value.malformed("does not have one output for each head")),
        }
    }

    /// A head's part of a linear map to scalars, whose inputs and outputs are each split into so many shares.
    fn share(&mut self, module: &Module, name: &str, inputs: &[Block], [from, to]: [usize; 2]) -> Result<Sum> {
        let mut sum = match <[Sum; 1]>::try_from(self.linear(&module.field(name)?, inputs)?) {
            Ok([sum]) if sum.irrep == Irrep::SCALAR => sum,
            _ => return Err(module.unsupported("an output other than scalars")),
        };
        if !sum.channels.is_multiple_of(to) {
            return Err(module.malformed("does not divide among the heads"));
        }
        sum.channels /= to;
        for Term { input, weights } in &mut sum.terms {
            let from = if *input == ONE { 1 } else { from };
            let rows = weights.rows / from;
            let stride = usize::from(from > 1) * rows * weights.strides.row + usize::from(to > 1) * sum.channels;
            *weights = self.by_head(weights.rows(0, rows).columns(0, sum.channels), stride);
        }
        Ok(sum)
    }
}

/// Whether a biased readout keeps the heads apart before `linear_mid` as well as after it. mace-torch 0.3.14 does not,
/// and later releases do even for its files, so those have two meanings.
fn masks_twice(model: &Module, readout: &Module) -> Result<bool> {
    Ok(match readout.code()? {
        Some(code) => code.iter().filter(|line| line.starts_with("if torch.gt(num_heads")).count() == 2,
        // This attribute came with the same release.
        None => model.get("use_edge_irreps_first").is_some(),
    })
}
