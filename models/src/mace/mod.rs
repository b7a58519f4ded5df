//! The importer for MACE's `.model` files, which pickle the whole module.

mod contraction;
mod e3nn;
mod module;
mod radial;

use self::e3nn::{Block, Sum};
use self::module::Module;
use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irrep;
use crate::program::{Activation, Convolution, Feature, Function, Graph, Operation, Program, Weights};

const PARTS: &[&str] = &[
    "atomic_numbers",
    "r_max",
    "num_interactions",
    "node_embedding",
    "radial_embedding",
    "spherical_harmonics",
    "atomic_energies_fn",
    "interactions",
    "products",
    "readouts",
    "scale_shift",
    "pair_repulsion",
    "pair_repulsion_fn",
    // These record how the blocks were built, and the blocks themselves are read.
    "apply_cutoff",
    "lammps_mliap",
    "use_reduced_cg",
    "use_so3",
    "use_last_readout_only",
];

const INTERACTIONS: [&str; 4] = [
    "RealAgnosticInteractionBlock",
    "RealAgnosticResidualInteractionBlock",
    "RealAgnosticDensityInteractionBlock",
    "RealAgnosticDensityResidualInteractionBlock",
];

pub(crate) fn lower(root: Value) -> Result<Program> {
    let model = Module::open(&root, "mace", &["MACE", "ScaleShiftMACE"])?.knowing(PARTS)?;
    let elements: Vec<u32> = model.field("atomic_numbers")?.numbers()?.into_iter().map(|z| z as u32).collect();
    let heads = match model.get("heads") {
        Some(heads) => heads.items()?.iter().map(|head| head.text().map(str::to_owned)).collect::<Result<_>>()?,
        None => vec!["Default".to_owned()],
    };
    check_harmonics(&model.field("spherical_harmonics")?)?;
    let mut graph = Graph::default();
    let one = graph.push(0, 1, Operation::One);
    let (basis, cutoff) = radial::embedding(&mut graph, &model.field("radial_embedding")?, &elements)?;
    if (model.number("r_max")? - cutoff).abs() > 1e-6 * cutoff {
        return Err(model.unsupported("an r_max other than the envelope's"));
    }

    let mut lowering =
        Lowering { graph, one, embeddings: Vec::new(), elements: elements.len(), heads: heads.len().max(1) };
    let readouts = lowering.layers(&model)?;
    let energies = Module::open(&model.field("atomic_energies_fn")?, "mace", &["AtomicEnergiesBlock"])?;
    let reference = lowering.by_head(&energies.knowing(&["atomic_energies"])?, "atomic_energies", elements.len())?;
    let (mut scale, mut shift) = (None, None);
    if model.class == "ScaleShiftMACE" {
        let block =
            Module::open(&model.field("scale_shift")?, "mace", &["ScaleShiftBlock"])?.knowing(&["scale", "shift"])?;
        (scale, shift) = (Some(lowering.by_head(&block, "scale", 1)?), Some(lowering.by_head(&block, "shift", 1)?));
    }
    let repulsion =
        model.get("pair_repulsion").map(|_| radial::repulsion(&model.field("pair_repulsion_fn")?, &elements));
    Ok(Program {
        architecture: "MACE".to_owned(),
        heads,
        cutoff,
        basis,
        graph: lowering.graph,
        readouts,
        reference_readouts: Vec::new(),
        embeddings: lowering.embeddings,
        repulsion: repulsion.transpose()?,
        scale,
        shift,
        reference: Some(reference.by_element(1)),
        elements,
    })
}

fn check_harmonics(value: &Value) -> Result<()> {
    let module = Module::open(value, "e3nn", &["SphericalHarmonics"])?.knowing(&["normalize"])?;
    let in_order =
        module.irreps("irreps_out")?.iter().enumerate().all(|(l, (count, irrep))| (*count, irrep.degree) == (1, l));
    if in_order && module.flag("normalize", false)? && module.field("normalization")?.text()? == "component" {
        Ok(())
    } else {
        Err(module.unsupported("another normalisation or order than MACE's own"))
    }
}

struct Lowering {
    graph: Graph,
    one: Feature,
    embeddings: Vec<(Feature, bool)>,
    elements: usize,
    heads: usize,
}

impl Lowering {
    /// Lowers everything from the embedding to the readouts, and returns those.
    fn layers(&mut self, model: &Module) -> Result<Vec<Feature>> {
        let (interactions, products) = (model.list("interactions")?, model.list("products")?);
        let mut features = self.embedding(&model.field("node_embedding")?)?;
        let mut outputs = Vec::new();
        for (interaction, product) in interactions.iter().zip(&products) {
            let (messages, skip) = self.interaction(interaction, &features)?;
            features = self.product(product, &messages, skip)?;
            self.graph.check_length()?;
            self.embeddings.extend(features.iter().map(|block| (block.feature, block.irrep.even)));
            outputs.push(features.clone());
        }
        let readouts = model.list("readouts")?;
        if interactions.len() != products.len() || outputs.is_empty() || ![1, outputs.len()].contains(&readouts.len()) {
            return Err(model.malformed("has unequal numbers of interactions, products and readouts"));
        }
        // A sole readout reads the last layer.
        let read = &outputs[outputs.len() - readouts.len()..];
        readouts.iter().zip(read).map(|(readout, features)| self.readout(readout, features)).collect()
    }

    fn embedding(&mut self, value: &Value) -> Result<Vec<Block>> {
        let module = Module::open(value, "mace", &["LinearNodeEmbeddingBlock"])?.knowing(&["linear"])?;
        let one_hot = Block { feature: self.one, irrep: Irrep::SCALAR, channels: self.elements };
        let mut sums = e3nn::linear(&mut self.graph, &module.field("linear")?, &[one_hot])?;
        sums.iter_mut().for_each(|sum| sum.adjust(|weights| weights.rows(0, 1).by_element(weights.strides.row)));
        Ok(e3nn::finish(&mut self.graph, sums))
    }

    /// The messages, and a residual block's skip connection.
    fn interaction(&mut self, value: &Value, features: &[Block]) -> Result<(Vec<Block>, Option<Vec<Sum>>)> {
        let known = [
            "linear_up",
            "conv_tp",
            "conv_tp_weights",
            "linear",
            "skip_tp",
            "density_fn",
            "reshape",
            "avg_num_neighbors",
        ];
        let module = Module::open(value, "mace", &INTERACTIONS)?.knowing(&known)?;
        let graph = &mut self.graph;
        let raised = e3nn::linear(graph, &module.field("linear_up")?, features)?;
        let raised = e3nn::finish(graph, raised);
        let network = e3nn::network(graph, &module.field("conv_tp_weights")?)?;
        let network = graph.add_network(network);
        let paths = e3nn::convolution(graph, &module.field("conv_tp")?, &raised, network)?;
        let mut sums = e3nn::linear(graph, &module.field("linear")?, &paths)?;
        let has_density = module.class.contains("Density");
        if !has_density {
            let neighbours = module.number("avg_num_neighbors")?;
            sums.iter_mut().for_each(|sum| sum.adjust(|weights| weights.scaled(neighbours.recip())));
        }
        let mut messages = e3nn::finish(graph, sums);

        let residual = module.class.contains("Residual");
        let input = if residual { features } else { &messages };
        let mut skip = Some(e3nn::linear_by_element(graph, &module.field("skip_tp")?, input, self.elements)?);
        if let Some(sums) = skip.take_if(|_| !residual) {
            messages = e3nn::finish(graph, sums);
        }
        // MACE divides before `skip_tp`. The two commute, and this order leaves the linear maps side by side.
        if has_density {
            let density = self.density(&module)?;
            for Block { feature, .. } in &mut messages {
                *feature =
                    self.graph.push_like(*feature, Operation::Normalise { input: *feature, density, offset: 1.0 });
            }
        }
        Ok((messages, skip))
    }

    /// Σ tanh(f(r)²) over the neighbours.
    fn density(&mut self, interaction: &Module) -> Result<Feature> {
        let mut layers = e3nn::network(&mut self.graph, &interaction.field("density_fn")?)?;
        let last = layers.last_mut().filter(|layer| layer.activation.is_none() && layer.weights.columns == 1);
        let last =
            last.ok_or_else(|| interaction.unsupported("a density_fn that does not end in one linear output"))?;
        last.activation = Some(Activation { function: Function::TanhOfSquare, scale: 1.0 });
        let network = self.graph.add_network(layers);
        let sum = Convolution { input: self.one, harmonic: 0, coupling: vec![1.0], network, column: 0 };
        Ok(self.graph.push(0, 1, Operation::Convolution(sum)))
    }

    fn product(&mut self, value: &Value, messages: &[Block], skip: Option<Vec<Sum>>) -> Result<Vec<Block>> {
        let module = Module::open(value, "mace", &["EquivariantProductBasisBlock"])?;
        let module = module.knowing(&["symmetric_contractions", "linear", "use_sc"])?;
        let contracted =
            contraction::lower(&mut self.graph, &module.field("symmetric_contractions")?, messages, self.elements)?;
        let mut sums = e3nn::linear(&mut self.graph, &module.field("linear")?, &contracted)?;
        if let (true, Some(skip)) = (module.field("use_sc")?.boolean()?, skip) {
            if !sums.iter().map(|sum| (sum.irrep, sum.channels)).eq(skip.iter().map(|sum| (sum.irrep, sum.channels))) {
                return Err(module.malformed("does not fit its skip connection"));
            }
            sums.iter_mut().zip(skip).for_each(|(sum, skip)| sum.terms.extend(skip.terms));
        }
        Ok(e3nn::finish(&mut self.graph, sums))
    }

    /// Only the requested head's column of a readout is computed.
    fn readout(&mut self, value: &Value, features: &[Block]) -> Result<Feature> {
        let module = Module::open(value, "mace", &["LinearReadoutBlock", "NonLinearReadoutBlock"])?;
        let (mut energies, masked) = if module.class == "LinearReadoutBlock" {
            (self.scalars(&module.knowing(&["linear"])?, "linear", features)?, false)
        } else {
            let module = module.knowing(&["linear_1", "non_linearity", "linear_2"])?;
            let masked = module.get("num_heads").map_or(Ok(1), |count| count.count())? > 1;
            let hidden = self.hidden_readout(&module, features, masked)?;
            (self.scalars(&module, "linear_2", &[hidden])?, masked)
        };
        if energies.channels != self.heads {
            return Err(value.malformed("does not have one output for each head"));
        }
        energies.channels = 1;
        energies.adjust(|weights| {
            let rows = if masked { weights.rows / self.heads } else { weights.rows };
            weights.rows(0, rows).columns(0, 1).by_head(1 + if masked { rows * weights.strides.row } else { 0 })
        });
        Ok(energies.finish(&mut self.graph).feature)
    }

    /// With `masked`, each head has its own equal share of the hidden channels, and only that is computed.
    fn hidden_readout(&mut self, module: &Module, features: &[Block], masked: bool) -> Result<Block> {
        let mut hidden = self.scalars(module, "linear_1", features)?;
        let channels = hidden.channels;
        if masked {
            if module.field("num_heads")?.count()? != self.heads || !channels.is_multiple_of(self.heads) {
                return Err(module.malformed("does not divide among the heads"));
            }
            let share = channels / self.heads;
            hidden.channels = share;
            hidden.adjust(|weights| weights.columns(0, share).by_head(share));
        }
        let mut feature = hidden.finish(&mut self.graph).feature;
        let gate = Module::open(&module.field("non_linearity")?, "e3nn", &["Activation"])?.knowing(&["acts"])?;
        match &gate.list("acts")?[..] {
            [none] if none.is_none() => {}
            [act] => {
                let operation = Operation::Activation { input: feature, activation: e3nn::activation(act)? };
                feature = self.graph.push_like(feature, operation);
            }
            _ => return Err(gate.unsupported("several activations")),
        }
        Ok(Block { feature, irrep: Irrep::SCALAR, channels })
    }

    /// A linear map to one block of scalars.
    fn scalars(&mut self, module: &Module, name: &str, inputs: &[Block]) -> Result<Sum> {
        match <[Sum; 1]>::try_from(e3nn::linear(&mut self.graph, &module.field(name)?, inputs)?) {
            Ok([sum]) if sum.irrep == Irrep::SCALAR => Ok(sum),
            _ => Err(module.unsupported("an output other than scalars")),
        }
    }

    /// The first of `count` numbers, which are given once for each head.
    fn by_head(&mut self, module: &Module, name: &str, count: usize) -> Result<Weights> {
        let value = module.field(name)?;
        let table = value.tensor()?;
        if table.values.len() != self.heads * count || (self.heads > 1 && table.shape.first() != Some(&self.heads)) {
            return Err(value.malformed(&format!("has the shape {:?}, for {} heads", table.shape, self.heads)));
        }
        Ok(Weights::matrix(self.graph.add_parameter(table), 1, 1).by_head(count))
    }
}
