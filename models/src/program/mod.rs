//! A model as a short list of operations on per-atom features, with no trace of its architecture.
//!
//! The learned [`Parameter`]s are the checkpoint's, under its names. Operations refer to them through
//! [`Weights`], which state each convention (layout, normalisation, sign) as plain constants.

mod activation;
mod check;
mod edit;
mod property;
mod radial;
mod size;
mod weights;

use std::ops::RangeInclusive;

use mlipd_atoms::{Condition, Embedding, EmbeddingBlock};
use serde::{Deserialize, Serialize};

pub use activation::{Activation, Function};
pub use property::{Affine, Normaliser, Property, Reduction};
pub use radial::{Basis, End, Envelope, LayerNorm, Network, RadialBasis, RadialLayer, Transform, Zbl};
pub(crate) use size::{MAX_DEGREE, MAX_LAYERS, at_most};
pub use weights::{Kind, Parameter, Strides, Values, Weights};

/// An atom's energy is `reference + Σ reference readouts + shift + scale × (Σ readouts + repulsion)`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Program {
    /// The family that it came from, for people to read.
    pub architecture: String,
    /// The atomic number of each element index.
    pub elements: Vec<u32>,
    /// The name of each head index.
    pub heads: Vec<String>,
    /// Atoms this far apart or more do not interact directly.
    pub cutoff: f64,
    /// The input of every radial network.
    pub basis: RadialBasis,
    /// The parameters and the operations.
    pub graph: Graph,
    /// Scalar features of one channel.
    pub readouts: Vec<Feature>,
    /// The same, for those that depend on no position and count as reference energy.
    pub reference_readouts: Vec<Feature>,
    /// The features that users may ask for, each with whether it is even. They need not lead to a readout.
    pub embeddings: Vec<(Feature, bool)>,
    /// What it has learnt beside the energy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub properties: Vec<Property>,
    /// A pair repulsion.
    pub repulsion: Option<Zbl>,
    /// One number for each [`Kind`]; 1 if absent.
    pub scale: Option<Weights>,
    /// One number for each [`Kind`]; 0 if absent.
    pub shift: Option<Weights>,
    /// The reference energy of each [`Kind`]; 0 if absent.
    pub reference: Option<Weights>,
}

/// Operations, each after its inputs, and what they refer to.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Graph {
    /// What [`Weights::parameter`] indexes.
    #[serde(skip)]
    pub parameters: Vec<Parameter>,
    /// Functions of the radial basis.
    pub networks: Vec<Network>,
    /// What a [`Feature`] indexes.
    pub nodes: Vec<Node>,
}

/// The result of a node: for each atom, 2l + 1 components of some channels.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Feature(pub usize);

/// An operation and the shape of its result.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    /// l
    pub degree: usize,
    /// The multiplicity.
    pub channels: usize,
    /// How it is computed.
    pub operation: Operation,
}

/// How a feature follows from earlier ones.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "snake_case")]
#[allow(missing_docs)]
pub enum Operation {
    /// The scalar 1. An embedding or a bias is a linear map of it.
    One,
    /// The structure's charge or spin. With `first` it is one-hot, and channel c stands for the value `first + c`.
    /// Without, it is the number itself, in one channel.
    Condition {
        condition: Condition,
        first: Option<i32>,
    },
    /// Features of one shape, added up.
    Sum(Vec<Feature>),
    /// A sum of maps that mix channels and leave components alone.
    Linear(Vec<Term>),
    Convolution(Convolution),
    /// A polynomial in the components of `inputs`, channel by channel.
    Polynomial {
        inputs: Vec<Feature>,
        orders: Vec<PolynomialOrder>,
    },
    /// A function of each channel of a scalar.
    Activation {
        input: Feature,
        activation: Activation,
    },
    /// Each channel of `input` times that channel of the scalar `gates`.
    Gate {
        input: Feature,
        gates: Feature,
    },
    /// `input / (offset + density)`, where `density` is one scalar.
    Normalise {
        input: Feature,
        density: Feature,
        offset: f64,
    },
}

/// `input` times a matrix whose rows are its channels.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Term {
    pub input: Feature,
    pub weights: Weights,
}

/// `output[m₃, c] = Σ R[column + c](r) C[m₁, m₂, m₃] input[m₁, c] Y[m₂](r̂)` over an atom's neighbours.
///
/// r points from the atom to the neighbour, whose `input` is read. Y is the real spherical harmonic in
/// e3nn's basis, with Σₘ Y² = 2l + 1.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Convolution {
    /// The neighbours' feature.
    pub input: Feature,
    /// The degree of Y.
    pub harmonic: usize,
    /// C, row-major.
    pub coupling: Vec<f64>,
    /// R, as an index into [`Graph::networks`].
    pub network: usize,
    /// The output of R that channel 0 reads.
    pub column: usize,
}

/// Monomials whose coefficients come from one matrix of weights, with a column for each channel.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct PolynomialOrder {
    pub weights: Weights,
    pub terms: Vec<PolynomialTerm>,
}

/// `output[component, c] += constant × weights[row, c] × Π inputs[factor, c]`
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct PolynomialTerm {
    pub component: usize,
    /// Components counted through all inputs, in ascending order.
    pub factors: Vec<usize>,
    pub row: usize,
    pub constant: f64,
}

/// [`Program::scale`], [`Program::shift`] and [`Program::reference`] for one kind of atom.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Rescaling {
    pub scale: f64,
    pub shift: f64,
    pub reference: f64,
}

impl Program {
    /// The constants of an atom's energy.
    pub fn rescaling(&self, kind: Kind) -> Rescaling {
        let number = |weights: Option<Weights>, default| {
            weights.map_or(default, |one| one.scale * self.graph.parameters[one.parameter].values.get(one.start(kind)))
        };
        Rescaling {
            scale: number(self.scale, 1.0),
            shift: number(self.shift, 0.0),
            reference: number(self.reference, 0.0),
        }
    }

    /// What it reads besides the atoms, each with the whole numbers that it covers unless it takes any number.
    pub fn conditions(&self) -> Vec<(Condition, Option<RangeInclusive<i32>>)> {
        let read = |wanted: Condition| {
            let uses = self.graph.nodes.iter().filter_map(|node| match node.operation {
                Operation::Condition { condition, first } if condition == wanted => {
                    Some(first.map(|first| (first, first + node.channels as i32 - 1)))
                }
                _ => None,
            });
            let covered = uses.clone().flatten().reduce(|a, b| (a.0.max(b.0), a.1.min(b.1)));
            (uses.count() > 0).then(|| (wanted, covered.map(|(first, last)| first..=last)))
        };
        Condition::ALL.into_iter().filter_map(read).collect()
    }

    /// The layout of its embeddings.
    pub fn embedding(&self) -> Embedding {
        let block = |&(feature, even): &(Feature, bool)| {
            let Node { degree, channels, .. } = self.graph[feature];
            EmbeddingBlock { channels, degree, even }
        };
        Embedding(self.embeddings.iter().map(block).collect())
    }
}

impl Node {
    /// 2l + 1
    pub fn components(&self) -> usize {
        2 * self.degree + 1
    }
}

impl Operation {
    /// Those that it has.
    pub fn weights(&self) -> Vec<Weights> {
        match self {
            Self::Linear(terms) => terms.iter().map(|term| term.weights).collect(),
            Self::Polynomial { orders, .. } => orders.iter().map(|order| order.weights).collect(),
            _ => Vec::new(),
        }
    }

    /// The features that it reads.
    pub fn inputs(&self) -> Vec<Feature> {
        match self {
            Self::One | Self::Condition { .. } => Vec::new(),
            Self::Linear(terms) => terms.iter().map(|term| term.input).collect(),
            Self::Convolution(Convolution { input, .. }) | Self::Activation { input, .. } => vec![*input],
            Self::Polynomial { inputs, .. } | Self::Sum(inputs) => inputs.clone(),
            Self::Gate { input, gates: other } | Self::Normalise { input, density: other, .. } => vec![*input, *other],
        }
    }
}

impl std::ops::Index<Feature> for Graph {
    type Output = Node;

    fn index(&self, feature: Feature) -> &Node {
        &self.nodes[feature.0]
    }
}

impl Graph {
    pub(crate) fn push(&mut self, degree: usize, channels: usize, operation: Operation) -> Feature {
        self.nodes.push(Node { degree, channels, operation });
        Feature(self.nodes.len() - 1)
    }

    /// Adds an operation whose result has the shape of `like`.
    pub(crate) fn push_like(&mut self, like: Feature, operation: Operation) -> Feature {
        self.push(self[like].degree, self[like].channels, operation)
    }

    /// Adds a parameter, and returns its index.
    pub(crate) fn add_parameter(&mut self, parameter: Parameter) -> usize {
        self.parameters.push(parameter);
        self.parameters.len() - 1
    }

    /// Adds a parameter that is used whole, as one row.
    pub(crate) fn add_row(&mut self, parameter: Parameter) -> Weights {
        let columns = parameter.values.len();
        Weights::matrix(self.add_parameter(parameter), 1, columns)
    }

    /// Adds a radial network, and returns its index.
    pub(crate) fn add_network(&mut self, network: impl Into<Network>) -> usize {
        self.networks.push(network.into());
        self.networks.len() - 1
    }

    /// Those of all networks and operations.
    pub fn weights(&self) -> impl Iterator<Item = Weights> {
        let ends = self
            .networks
            .iter()
            .flat_map(|network| network.ends)
            .flatten()
            .flat_map(|end| [end.embedding, end.weights]);
        let layers = self.networks.iter().flat_map(|network| &network.layers).flat_map(|layer| {
            layer.norm.into_iter().flat_map(|norm| [norm.gain, norm.bias]).chain(layer.bias).chain([layer.weights])
        });
        ends.chain(layers).chain(self.nodes.iter().flat_map(|node| node.operation.weights()))
    }

    /// The matrix that some weights stand for, row-major.
    pub fn matrix(&self, weights: &Weights, kind: Kind) -> Vec<f64> {
        weights.read(&self.parameters[weights.parameter].values, kind)
    }
}
