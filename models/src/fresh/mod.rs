//! Models that have learnt nothing yet, with the layers and the first weights that their authors' packages give them.

mod layers;
mod mace;
mod sevennet;

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use self::layers::Builder;
use crate::program::{
    Activation, Basis, Envelope, Feature, Function, Graph, Operation, Parameter, Program, RadialBasis, Values,
};

/// With e3nn's estimate of the factor that gives it a second moment of 1.
pub(crate) const SILU: Activation = Activation { function: Function::Silu, scale: 1.679_176_792_398_941_8 };

/// A family of models.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs)]
pub enum Family {
    Mace,
    SevenNet,
}

/// The sizes of a new model.
#[derive(Debug, Clone, Copy)]
pub struct Shape<'a> {
    /// Which kind.
    pub family: Family,
    /// Atomic numbers.
    pub elements: &'a [u32],
    /// In Å.
    pub cutoff: f64,
    /// Of each degree.
    pub channels: usize,
    /// Of message passing.
    pub layers: usize,
    /// The highest of the features between layers.
    pub degree: usize,
    /// The highest degree of the spherical harmonics.
    pub harmonics: usize,
    /// The highest order of MACE's products.
    pub correlation: usize,
    /// How many Bessel functions.
    pub radial_functions: usize,
    /// The hidden layers of each radial network.
    pub radial_hidden: &'a [usize],
    /// What sums over neighbours are divided by.
    pub neighbours: f64,
}

/// What a family's layers give.
struct Results {
    readouts: Vec<Feature>,
    /// Each layer's features, by degree.
    layers: Vec<Vec<Feature>>,
}

pub(crate) fn random_parameter(
    name: String,
    shape: &[usize],
    deviation: f64,
    normal: &mut dyn FnMut() -> f64,
) -> Parameter {
    let values = (0..shape.iter().product()).map(|_| (deviation * normal()) as f32).collect();
    Parameter { name, shape: shape.to_vec(), values: Values::Float32(values) }
}

/// `normal` draws from the standard normal distribution. Features of degree l have the parity (−1)ˡ.
pub fn program(shape: &Shape, normal: &mut dyn FnMut() -> f64) -> crate::Result<Program> {
    let mut graph = Graph::default();
    let one = graph.push(0, 1, Operation::One);
    let (count, cutoff) = (shape.radial_functions, shape.cutoff);
    let values = Values::Float64((1..=count).map(|n| n as f64 * PI / cutoff).collect());
    let frequencies = graph.add_row(Parameter { name: "bessel_frequencies".to_owned(), shape: vec![count], values });
    let mut builder = Builder { graph, one, shape, normal };
    let (architecture, prefactor, power, Results { readouts, layers }) = match shape.family {
        Family::Mace => ("MACE", (2.0 / cutoff).sqrt(), 5.0, builder.mace()),
        Family::SevenNet => ("SevenNet", 2.0 / cutoff, 6.0, builder.sevennet()),
    };
    let (basis, envelope) = (Basis::Bessel { frequencies, prefactor }, Envelope::Polynomial { power });
    let embeddings = layers.iter().flat_map(|all| all.iter().enumerate().map(|(l, &feature)| (feature, l % 2 == 0)));
    let program = Program {
        architecture: architecture.to_owned(),
        elements: shape.elements.to_vec(),
        heads: vec!["Default".to_owned()],
        cutoff,
        basis: RadialBasis { transform: None, radii: Vec::new(), basis, envelope, envelope_last: false },
        graph: builder.graph,
        readouts,
        reference_readouts: Vec::new(),
        embeddings: embeddings.collect(),
        properties: Vec::new(),
        repulsion: None,
        scale: None,
        shift: None,
        reference: None,
    };
    program.checked()
}
