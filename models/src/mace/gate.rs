//! The gate of a non-linear interaction: e3nn's `nn.Gate` up to mace-torch 0.3.15, and MACE's own since.

use super::layout::Layout;
use super::linear::{Block, FLAGS, Sum, product_paths};
use super::module::Module;
use super::{Lowering, network};
use crate::Result;
use crate::irreps::Irrep;
use crate::program::{Activation, Feature, Operation};

/// Of the scalars, and of the gates.
type Activations = [Option<Activation>; 2];

impl Lowering {
    /// The first of `sums` holds the scalars, and after them a gate for each channel of the others.
    pub(super) fn gate(&mut self, interaction: &Module, sums: Vec<Sum>) -> Result<Vec<Block>> {
        let value = &interaction.field("equivariant_nonlin")?;
        let module = match value.package() == Some("e3nn") {
            true => Module::open(value, "e3nn", &["Gate"])?.knowing(&["sc", "act_scalars", "act_gates", "mul"])?,
            false => Module::open(value, "mace", &["GatedEquivariantBlock"])?.knowing(&[])?,
        };
        self.assume(&module, layout(interaction, &module)?)?;
        let irregular = || module.unsupported("other inputs than even scalars, their gates and what these gate");
        let (all, gated) = sums.split_first().ok_or_else(irregular)?;
        let gates: usize = gated.iter().map(|sum| sum.channels).sum();
        let scalars = all.channels.checked_sub(gates).ok_or_else(irregular)?;
        if all.irrep != Irrep::SCALAR
            || module.irreps("irreps_scalars")? != [(scalars, Irrep::SCALAR)]
            || module.irreps("irreps_gates")?.iter().any(|(_, irrep)| *irrep != Irrep::SCALAR)
            || !module.irreps("irreps_gated")?.into_iter().eq(gated.iter().map(|sum| (sum.channels, sum.irrep)))
            || !sums.is_sorted_by(|a, b| a.irrep < b.irrep)
        {
            return Err(irregular());
        }
        let [on_scalars, on_gates] = match module.class {
            "Gate" => e3nn_activations(&module, gated)?,
            _ => mace_activations(&module, scalars, gated)?,
        };

        let feature = self.activated(all.part(0, scalars), on_scalars);
        let mut blocks = vec![Block { feature, irrep: Irrep::SCALAR, channels: scalars }];
        let mut first = scalars;
        for sum in gated {
            module.spend(size_of_val(&all.terms[..]))?;
            let gates = self.activated(all.part(first, sum.channels), on_gates);
            let block = sum.clone().finish(&mut self.graph);
            let feature = self.graph.push_like(block.feature, Operation::Gate { input: block.feature, gates });
            blocks.push(Block { feature, ..block });
            first += sum.channels;
        }
        Ok(blocks)
    }

    pub(super) fn activated(&mut self, sum: Sum, activation: Option<Activation>) -> Feature {
        let input = sum.finish(&mut self.graph).feature;
        activation.map_or(input, |activation| self.graph.push_like(input, Operation::Activation { input, activation }))
    }
}

/// e3nn's gate knows one layout, so MACE puts it between two transpositions for the other.
fn layout(interaction: &Module, gate: &Module) -> Result<Layout> {
    use Layout::{IrMul, MulIr};
    let transposition = |name| interaction.get(name).as_ref().map(Layout::transposition).transpose();
    match (
        transposition("transpose_mul_ir")?,
        gate.flag("_layout_is_ir_mul", false)?,
        transposition("transpose_ir_mul")?,
    ) {
        (None, false, None) => Ok(MulIr),
        (None, true, None) | (Some([IrMul, MulIr]), false, Some([MulIr, IrMul])) => Ok(IrMul),
        _ => Err(interaction.unsupported("transpositions that do not fit the gate")),
    }
}

fn e3nn_activations(gate: &Module, gated: &[Sum]) -> Result<Activations> {
    let product = Module::open(&gate.field("mul")?, "e3nn", &["ElementwiseTensorProduct"])?.knowing(&FLAGS)?;
    let paths = product_paths(&product, "uuu", false)?;
    // A coupling with a scalar is the identity over this root.
    let is_plain = |(index, ((blocks, weight), sum)): (usize, (&([usize; 3], f64), &Sum))| {
        *blocks == [index; 3] && (weight - (sum.irrep.components() as f64).sqrt()).abs() < 1e-12
    };
    if paths.len() != gated.len() || !paths.iter().zip(gated).enumerate().all(is_plain) {
        return Err(product.unsupported("anything but a plain product"));
    }
    let activation = |name| network::uniform_activation(&gate.field(name)?);
    Ok([activation("act_scalars")?, activation("act_gates")?])
}

/// This gate computes with the slices that it has stored, so they must be the ones that its irreps imply.
fn mace_activations(gate: &Module, scalars: usize, gated: &[Sum]) -> Result<Activations> {
    let gates: usize = gated.iter().map(|sum| sum.channels).sum();
    let mut expected = vec![0, scalars, if gates == 0 { 0 } else { scalars }, gates];
    let (mut start, mut first_gate) = (scalars + gates, 0);
    for Sum { irrep, channels, .. } in gated {
        expected.extend([start, channels * irrep.components(), irrep.components(), *channels, first_gate]);
        (start, first_gate) = (start + channels * irrep.components(), first_gate + channels);
    }
    let slices = ["_s_start", "_s_len", "_g_start", "_g_len"].into_iter().map(|name| gate.number(name));
    let mut found = slices.collect::<Result<Vec<_>>>()?;
    for slice in gate.field("_gated_info")?.items()? {
        found.extend(slice.numbers()?);
    }
    if !found.into_iter().eq(expected.into_iter().map(|count| count as f64)) {
        return Err(gate.unsupported("slices other than those of its irreps"));
    }
    let activation = |function, scale| {
        let scaled = |value| Ok(Activation { function: network::function(&value)?, scale: gate.number(scale)? });
        gate.get(function).map(scaled).transpose()
    };
    Ok([activation("_act_scalar", "_scalar_cst")?, activation("_act_gate", "_gate_cst")?])
}
