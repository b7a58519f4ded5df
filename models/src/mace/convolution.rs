//! The channel-wise product of a neighbour's features with the harmonics, weighted by a radial network.

use super::Lowering;
use super::linear::{Block, FLAGS, product_paths};
use super::module::Module;
use crate::Result;
use crate::checkpoint::{Checkpoint, Value};
use crate::irreps::{self, Irrep};
use crate::program::{Convolution, Operation};

/// One path of the product. Their radial weights follow each other.
pub(super) struct Path {
    pub input: usize,
    pub harmonic: usize,
    pub output: usize,
    pub irrep: Irrep,
    /// For MACE's edge vector, which points from the neighbour to the atom.
    pub coupling: Vec<f64>,
}

impl Lowering {
    /// The sums over the neighbours, with a block for each path.
    pub(super) fn convolution(&mut self, value: &Value, inputs: &[Block], network: usize) -> Result<Vec<Block>> {
        let mismatch = || value.malformed("does not fit its input");
        let paths = e3nn_paths(value, inputs)?;
        let mut blocks = vec![None; paths.len()];
        let mut column = 0;
        for Path { input, harmonic, output, irrep, mut coupling } in paths {
            let (&Block { feature: input, channels, .. }, block) =
                inputs.get(input).zip(blocks.get_mut(output)).ok_or_else(mismatch)?;
            if harmonic % 2 == 1 {
                coupling.iter_mut().for_each(|constant| *constant = -*constant);
            }
            let operation = Operation::Convolution(Convolution { input, harmonic, coupling, network, column });
            *block = Some(Block { feature: self.graph.push(irrep.degree, channels, operation), irrep, channels });
            column += channels;
        }
        let complete = self.graph.networks[network].outputs() == column;
        blocks.into_iter().collect::<Option<_>>().filter(|_| complete).ok_or_else(mismatch)
    }
}

/// `o3.TensorProduct`
fn e3nn_paths(value: &Value, inputs: &[Block]) -> Result<Vec<Path>> {
    let module = Module::open(value, "e3nn", &["TensorProduct"])?.knowing(&FLAGS)?;
    let mismatch = || module.malformed("does not fit its input");
    let (harmonics, outputs) = (module.irreps("irreps_in2")?, module.irreps("irreps_out")?);
    let instructions = product_paths(&module, "uvu", true)?;
    if !module.irreps("irreps_in1")?.into_iter().eq(inputs.iter().map(|block| (block.channels, block.irrep)))
        || harmonics.iter().enumerate().any(|(degree, (count, irrep))| (*count, irrep.degree) != (1, degree))
        || instructions.len() != outputs.len()
    {
        return Err(mismatch());
    }
    let script = generated_script(&module)?;
    let script = Checkpoint::open_script(&script, value)?;
    let constants = script.root().state()?.named(value.path(), "constants");
    let path = |([input, harmonic, output], weight): ([usize; 3], f64)| {
        let (block, &(channels, irrep)) = inputs.get(input).zip(outputs.get(output)).ok_or_else(mismatch)?;
        if harmonic >= harmonics.len() || channels != block.channels {
            return Err(mismatch());
        }
        let degrees = [block.irrep.degree, harmonic, irrep.degree];
        let coupling = irreps::coupling(degrees, weight, |name| constants.field(name)?.tensor())?;
        Ok(Path { input, harmonic, output, irrep, coupling })
    };
    instructions.into_iter().map(path).collect()
}

/// The nested TorchScript archive in which a tensor product keeps its coupling constants.
fn generated_script(module: &Module) -> Result<Vec<u8>> {
    let generated = module.field("__codegen__")?.field("_compiled_main_left_right")?;
    // Since e3nn 0.5 the bytes follow the name of their format.
    match generated.item(0) {
        Err(_) => generated.bytes(),
        Ok(format) if format.text()? == "torchscript" => generated.item(1)?.bytes(),
        Ok(format) => Err(module.unsupported(&format!("code in the {:?} format", format.text()?))),
    }
}
