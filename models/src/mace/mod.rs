//! The importer for MACE's files, which hold the whole module: pickled, or compiled to TorchScript.

mod contraction;
mod convolution;
mod cuequivariance;
mod embedding;
mod gate;
mod interaction;
mod lammps;
mod layout;
mod linear;
mod module;
mod network;
mod radial;
mod readout;
mod state;
mod traced;

use self::layout::Layout;
use self::linear::{Block, Sum};
use self::module::Module;
pub(crate) use self::state::state;
use crate::Result;
use crate::checkpoint::Value;
use crate::irreps::Irrep;
use crate::program::{Feature, Graph, Operation, Program, Weights};

const PARTS: &[&str] = &[
    "atomic_numbers",
    "r_max",
    "num_interactions",
    "node_embedding",
    "joint_embedding",
    "embedding_readout",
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
    "use_agnostic_product",
    "use_edge_irreps_first",
];

/// The first operation of every graph.
const ONE: Feature = Feature(0);

pub(crate) fn lower(root: Value) -> Result<Program> {
    let (model, bound_head) = lammps::unwrap(&root)?;
    let model = model.knowing(PARTS)?;
    let elements: Vec<u32> = model.field("atomic_numbers")?.numbers()?.into_iter().map(|z| z as u32).collect();
    let mut heads = heads(&model)?;
    let harmonics = harmonics(&model.field("spherical_harmonics")?)?;
    let mut graph = Graph::default();
    graph.push(0, 1, Operation::One);
    let (basis, cutoff) = radial::embedding(&mut graph, &model.field("radial_embedding")?, &elements)?;
    if (model.number("r_max")? - cutoff).abs() > 1e-6 * cutoff {
        return Err(model.unsupported("an r_max other than the envelope's"));
    }

    let mut lowering = Lowering {
        graph,
        embeddings: Vec::new(),
        harmonics,
        layout: None,
        elements: elements.len(),
        heads: heads.len().max(1),
        bound_head,
    };
    if let Some(head) = bound_head {
        heads = vec![heads.get(head).ok_or_else(|| root.malformed("is bound to a head that it lacks"))?.clone()];
    }
    let features = lowering.embedding(&model)?;
    let reference_readout = model.get("joint_embedding").and(model.get("embedding_readout"));
    let reference_readout = reference_readout.map(|value| lowering.readout(&model, &value, &features)).transpose()?;
    let readouts = lowering.layers(&model, features)?;
    let energies = Module::open(&model.field("atomic_energies_fn")?, "mace", &["AtomicEnergiesBlock"])?;
    let reference = lowering.table(&energies.knowing(&["atomic_energies"])?, "atomic_energies", elements.len())?;
    let (mut scale, mut shift) = (None, None);
    if model.class == "ScaleShiftMACE" {
        let block =
            Module::open(&model.field("scale_shift")?, "mace", &["ScaleShiftBlock"])?.knowing(&["scale", "shift"])?;
        (scale, shift) = (Some(lowering.table(&block, "scale", 1)?), Some(lowering.table(&block, "shift", 1)?));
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
        reference_readouts: Vec::from_iter(reference_readout),
        embeddings: lowering.embeddings,
        properties: Vec::new(),
        repulsion: repulsion.transpose()?,
        scale,
        shift,
        reference: Some(reference.by_element(1)),
        elements,
    })
}

fn heads(model: &Module) -> Result<Vec<String>> {
    const UNNAMED: &str = "Default";
    let Some(heads) = model.get("heads") else { return Ok(vec![UNNAMED.to_owned()]) };
    // The wrapper for LAMMPS gives an older model the head `None`.
    let name = |head: &Value| Ok(if head.is_none() { UNNAMED } else { head.text()? }.to_owned());
    heads.items()?.iter().map(name).collect()
}

/// The irrep of each degree.
fn harmonics(value: &Value) -> Result<Vec<Irrep>> {
    let module = Module::open(value, "e3nn", &["SphericalHarmonics"])?.knowing(&["normalize"])?;
    let irreps = module.irreps("irreps_out")?;
    let in_order = irreps.iter().enumerate().all(|(l, (count, irrep))| (*count, irrep.degree) == (1, l));
    if in_order && module.flag("normalize", false)? && module.field("normalization")?.text()? == "component" {
        Ok(irreps.into_iter().map(|(_, irrep)| irrep).collect())
    } else {
        Err(module.unsupported("another normalisation or order than MACE's own"))
    }
}

struct Lowering {
    graph: Graph,
    embeddings: Vec<(Feature, bool)>,
    harmonics: Vec<Irrep>,
    /// What the modules so far have assumed.
    layout: Option<Layout>,
    elements: usize,
    /// How many the file has weights for.
    heads: usize,
    /// The only one of them that the program gets.
    bound_head: Option<usize>,
}

impl Lowering {
    /// Lowers everything from the first features to the readouts, and returns those.
    fn layers(&mut self, model: &Module, mut features: Vec<Block>) -> Result<Vec<Feature>> {
        let (interactions, products) = (model.list("interactions")?, model.list("products")?);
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
        readouts.iter().zip(read).map(|(readout, features)| self.readout(model, readout, features)).collect()
    }

    fn product(&mut self, value: &Value, messages: &[Block], skip: Option<Vec<Sum>>) -> Result<Vec<Block>> {
        let module = Module::open(value, "mace", &["EquivariantProductBasisBlock"])?;
        let module = module.knowing(&["symmetric_contractions", "linear", "use_sc", "use_agnostic_product"])?;
        let elements = if module.flag("use_agnostic_product", false)? { 1 } else { self.elements };
        let contractions = module.field("symmetric_contractions")?;
        let contracted = if contractions.package() == Some(cuequivariance::PACKAGE) {
            self.assume(&module, Layout::configured(&module)?)?;
            self.cuequivariance_contraction(&contractions, messages, elements)?
        } else {
            self.assume(&module, Layout::MulIr)?;
            contraction::lower(&mut self.graph, &contractions, messages, elements)?
        };
        let mut sums = self.linear(&module.field("linear")?, &contracted)?;
        if let (true, Some(skip)) = (module.field("use_sc")?.boolean()?, skip) {
            linear::add(&module, &mut sums, skip)?;
        }
        Ok(self.finish(sums))
    }

    /// The first of `count` numbers, which are given once for each head.
    fn table(&mut self, module: &Module, name: &str, count: usize) -> Result<Weights> {
        let value = module.field(name)?;
        let table = value.tensor()?;
        if table.values.len() != self.heads * count || (self.heads > 1 && table.shape.first() != Some(&self.heads)) {
            return Err(value.malformed(&format!("has the shape {:?}, for {} heads", table.shape, self.heads)));
        }
        let weights = Weights::matrix(self.graph.add_parameter(table), 1, 1);
        Ok(self.by_head(weights, count))
    }

    /// Weights that move by `stride` from each head of the file to the next.
    fn by_head(&self, weights: Weights, stride: usize) -> Weights {
        match self.bound_head {
            Some(head) => Weights { offset: weights.offset + head * stride, ..weights },
            None => weights.by_head(stride),
        }
    }
}
