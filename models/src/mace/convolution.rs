//! The channel-wise product of a neighbour's features with the harmonics, weighted by a radial network.

use super::layout::Layout;
use super::linear::{Block, FLAGS, product_paths};
use super::module::Module;
use super::{Lowering, cuequivariance};
use crate::Result;
use crate::checkpoint::{Checkpoint, Value};
use crate::irreps::{self, Irrep, Irreps};
use crate::program::{Convolution, Operation};

const GENERATED: &str = "_compiled_main_left_right";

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
        let paths = match value.package() {
            Some(cuequivariance::PACKAGE) => self.cuequivariance_paths(value, inputs)?,
            Some("mace") => self.fused_paths(value, inputs)?,
            _ => {
                let module = Module::open(value, "e3nn", &["TensorProduct"])?.knowing(&FLAGS)?;
                self.assume(&module, Layout::MulIr)?;
                e3nn_paths(&module, inputs)?
            }
        };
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

/// The outputs of a product of `inputs` and the harmonics.
pub(super) fn outputs(module: &Module, inputs: &[Block]) -> Result<Irreps> {
    let harmonics = module.irreps("irreps_in2")?;
    if !module.irreps("irreps_in1")?.into_iter().eq(inputs.iter().map(|block| (block.channels, block.irrep)))
        || harmonics.iter().enumerate().any(|(degree, (count, irrep))| (*count, irrep.degree) != (1, degree))
    {
        return Err(module.malformed("does not fit its input"));
    }
    module.irreps("irreps_out")
}

/// `o3.TensorProduct`. It keeps its coupling constants in a TorchScript module, which a pickle holds as an archive.
fn e3nn_paths(module: &Module, inputs: &[Block]) -> Result<Vec<Path>> {
    if let Some(generated) = module.get(GENERATED) {
        return paths_with(module, inputs, &generated.state()?);
    }
    let generated = module.field("__codegen__")?.field(GENERATED)?;
    let bytes = script(&generated)?.ok_or_else(|| module.unsupported("code in another format than TorchScript"))?;
    let script = Checkpoint::open_script(&bytes, &generated)?;
    paths_with(module, inputs, &script.root().state()?.named(generated.path(), "constants"))
}

/// The archive of some generated code, if that is TorchScript. Since e3nn 0.5 the bytes follow the name of their format.
pub(super) fn script(generated: &Value) -> Result<Option<Vec<u8>>> {
    match generated.item(0) {
        Err(_) => generated.bytes().map(Some),
        Ok(format) => (format.text()? == "torchscript").then(|| generated.item(1)?.bytes()).transpose(),
    }
}

fn paths_with(module: &Module, inputs: &[Block], constants: &Value) -> Result<Vec<Path>> {
    let mismatch = || module.malformed("does not fit its input");
    let (harmonics, outputs) = (module.irreps("irreps_in2")?, outputs(module, inputs)?);
    let instructions = product_paths(module, "uvu", true)?;
    if instructions.len() != outputs.len() {
        return Err(mismatch());
    }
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
