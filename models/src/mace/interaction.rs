//! The interaction blocks, which gather an atom's messages from its neighbours.

use super::layout::Layout;
use super::linear::{self, Block, Sum};
use super::module::Module;
use super::{Lowering, ONE, network};
use crate::Result;
use crate::checkpoint::Value;
use crate::program::{Activation, Convolution, End, Feature, Function, Network, Operation, Term, Weights};

const NON_LINEAR: &str = "RealAgnosticResidualNonLinearInteractionBlock";

const CLASSES: [&str; 5] = [
    "RealAgnosticInteractionBlock",
    "RealAgnosticResidualInteractionBlock",
    "RealAgnosticDensityInteractionBlock",
    "RealAgnosticDensityResidualInteractionBlock",
    NON_LINEAR,
];

const PARTS: [&str; 8] =
    ["linear_up", "conv_tp", "conv_tp_weights", "skip_tp", "density_fn", "reshape", "avg_num_neighbors", "conv_fusion"];

const NON_LINEAR_PARTS: [&str; 10] = [
    "source_embedding",
    "target_embedding",
    "linear_res",
    "linear_1",
    "equivariant_nonlin",
    "linear_2",
    "alpha",
    "beta",
    "transpose_mul_ir",
    "transpose_ir_mul",
];

/// The messages, and a residual block's skip connection.
type Messages = (Vec<Block>, Option<Vec<Sum>>);

impl Lowering {
    pub(super) fn interaction(&mut self, value: &Value, features: &[Block]) -> Result<Messages> {
        let module = Module::open(value, "mace", &CLASSES)?;
        let own: &[&str] = if module.class == NON_LINEAR { &NON_LINEAR_PARTS } else { &["linear"] };
        let module = module.knowing(&[&PARTS, own].concat())?;
        let reshape = Module::open(&module.field("reshape")?, "mace", &["reshape_irreps"])?;
        self.assume(&reshape, Layout::configured(&reshape)?)?;
        let raised = self.linear(&module.field("linear_up")?, features)?;
        let raised = self.finish(raised);
        if module.class != NON_LINEAR {
            return self.linear_interaction(&module, features, &raised);
        }
        let messages = self.non_linear_messages(&module, &raised)?;
        Ok((messages, Some(self.linear(&module.field("skip_tp")?, features)?)))
    }

    fn linear_interaction(&mut self, module: &Module, features: &[Block], raised: &[Block]) -> Result<Messages> {
        let network = network::fully_connected(&mut self.graph, &module.field("conv_tp_weights")?)?;
        let network = self.graph.add_network(network);
        let paths = self.convolution(&module.field("conv_tp")?, raised, network)?;
        let mut sums = self.linear(&module.field("linear")?, &paths)?;
        let has_density = module.class.contains("Density");
        if !has_density {
            let neighbours = module.number("avg_num_neighbors")?;
            sums.iter_mut().for_each(|sum| sum.adjust(|weights| weights.scaled(neighbours.recip())));
        }
        let mut messages = self.finish(sums);

        let residual = module.class.contains("Residual");
        let input = if residual { features } else { &messages };
        let mut skip = Some(self.linear_by_element(&module.field("skip_tp")?, input)?);
        if let Some(sums) = skip.take_if(|_| !residual) {
            messages = self.finish(sums);
        }
        // MACE divides before `skip_tp`. The two commute, and this order leaves the linear maps side by side.
        if has_density {
            let network = network::fully_connected(&mut self.graph, &module.field("density_fn")?)?;
            let density = self.density(module, network.into())?;
            self.normalise(&mut messages, density, 1.0);
        }
        Ok((messages, skip))
    }

    fn non_linear_messages(&mut self, module: &Module, raised: &[Block]) -> Result<Vec<Block>> {
        let ends = [self.end(module, "target_embedding")?, self.end(module, "source_embedding")?];
        let network = self.network_with_ends(&module.field("conv_tp_weights")?, ends)?;
        let network = self.graph.add_network(network);
        let mut paths = self.convolution(&module.field("conv_tp")?, raised, network)?;

        let network = self.network_with_ends(&module.field("density_fn")?, ends)?;
        let density = self.density(module, network)?;
        let mut term = |input, name| {
            module.field(name)?.tensor().map(|tensor| Term { input, weights: self.graph.add_row(tensor) })
        };
        let terms = vec![term(density, "beta")?, term(ONE, "alpha")?];
        let divisor = self.graph.push(0, 1, Operation::Linear(terms));
        // MACE divides after `linear_1`. The two commute, and the paths are the narrower side.
        self.normalise(&mut paths, divisor, 0.0);

        let mut sums = self.linear(&module.field("linear_1")?, &paths)?;
        linear::add(module, &mut sums, self.linear(&module.field("linear_res")?, raised)?)?;
        let gated = self.gate(module, sums)?;
        let sums = self.linear(&module.field("linear_2")?, &gated)?;
        Ok(self.finish(sums))
    }

    /// What the radial networks read of the element at one end of an edge.
    fn end(&mut self, module: &Module, name: &str) -> Result<Weights> {
        match &self.linear_of_element(&module.field(name)?)?[..] {
            [Sum { terms, .. }] if terms.len() == 1 => Ok(terms[0].weights),
            _ => Err(module.unsupported(&format!("a {name} that is not one matrix"))),
        }
    }

    /// A `RadialMLP` whose inputs are the basis, the neighbour's embedding and the centre's, in that order.
    fn network_with_ends(&mut self, value: &Value, [centre, neighbour]: [Weights; 2]) -> Result<Network> {
        let module = Module::open(value, "mace", &["RadialMLP"])?.knowing(&["net"])?;
        let mut layers = network::sequential(&mut self.graph, &module.field("net")?)?;
        let embedded = centre.columns + neighbour.columns;
        let first = layers.first_mut().filter(|first| first.weights.rows > embedded);
        let first = first.ok_or_else(|| module.malformed("does not fit its input"))?;
        let (whole, basis) = (first.weights, first.weights.rows - embedded);
        first.weights = whole.rows(0, basis);
        let end = |embedding: Weights, row| End { embedding, weights: whole.rows(row, embedding.columns) };
        Ok(Network { layers, ends: Some([end(centre, basis + neighbour.columns), end(neighbour, basis)]) })
    }

    /// Σ tanh(f²) over the neighbours, where f is the output of `network`.
    fn density(&mut self, interaction: &Module, mut network: Network) -> Result<Feature> {
        let last = network.layers.last_mut().filter(|layer| layer.activation.is_none() && layer.weights.columns == 1);
        let last =
            last.ok_or_else(|| interaction.unsupported("a density_fn that does not end in one linear output"))?;
        last.activation = Some(Activation { function: Function::TanhOfSquare, scale: 1.0 });
        let network = self.graph.add_network(network);
        let sum = Convolution { input: ONE, harmonic: 0, coupling: vec![1.0], network, column: 0 };
        Ok(self.graph.push(0, 1, Operation::Convolution(sum)))
    }

    fn normalise(&mut self, blocks: &mut [Block], density: Feature, offset: f64) {
        for Block { feature, .. } in blocks {
            *feature = self.graph.push_like(*feature, Operation::Normalise { input: *feature, density, offset });
        }
    }
}
