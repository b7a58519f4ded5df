//! The importer for SevenNet's `.pth` files (Park and others, J. Chem. Theory Comput. 20, 4857, 2024), which
//! hold the settings and a state dictionary.

mod config;
mod linear;
mod state;

use std::collections::BTreeMap;

use mlipd_so3::wigner;

use self::config::Config;
use self::linear::Input;
use self::state::State;
use crate::checkpoint::Value;
use crate::irreps::{self, Irrep, Irreps};
use crate::program::{
    Activation, Basis, Convolution, Feature, Graph, MAX_LAYERS, Operation, Parameter, Program, RadialBasis,
    RadialLayer, Term, Values, Weights, at_most,
};
use crate::{ImportError, Result};

pub(crate) fn lower(root: &Value) -> Result<Program> {
    let (Some(config), Some(state)) = (root.get("config"), root.get("model_state_dict")) else {
        let what = "a dictionary of weights that is not SevenNet's; for MACE, give the .model file, not a training .pt";
        return Err(ImportError::NotACheckpoint(what.to_owned()));
    };
    let (config, mut state) = (Config::new(config)?, State::new(&state)?);
    let (mut elements, cutoff) = (config.elements()?, config.cutoff()?);
    let first_element = usize::from(elements.first() == Some(&0));
    let heads = config.modes()?.unwrap_or_else(|| vec!["Default".to_owned()]);
    let mut graph = Graph::default();
    let one = graph.push(0, 1, Operation::One);
    let frequencies = graph.add_row(state.take("edge_embedding.basis_function.coeffs")?);
    let basis = Basis::Bessel { frequencies, prefactor: 2.0 / cutoff };
    let basis =
        RadialBasis { transform: None, radii: Vec::new(), basis, envelope: config.envelope()?, envelope_last: false };

    let irreps = config.irreps()?;
    let mut lowering =
        Lowering { config, state, graph, one, elements: elements.len(), first_element, heads: heads.len() };
    let embedded =
        lowering.linear("onehot_to_feature_x", vec![Input::Element], &irreps[0], Some("use_modal_node_embedding"))?;
    let mut features = lowering.finish(&irreps[0], embedded);
    let mut embeddings = Vec::new();
    for (layer, outputs) in irreps[1..].iter().enumerate() {
        features = lowering.layer(layer, &features, outputs, layer + 2 == irreps.len())?;
        embeddings.extend(features.iter().map(|&(irrep, feature)| (feature, irrep.even)));
        lowering.graph.check_length()?;
    }
    let readouts = vec![lowering.readout(&features)?];
    // The shift is all that SevenNet has of reference energies.
    let (scale, reference) = (Some(lowering.rescaling("scale")?), Some(lowering.rescaling("shift")?));
    lowering.state.finish(lowering.config.accelerated)?;
    let graph = lowering.graph;
    Ok(Program {
        architecture: "SevenNet".to_owned(),
        elements: elements.split_off(first_element),
        heads,
        cutoff,
        basis,
        graph,
        readouts,
        reference_readouts: Vec::new(),
        embeddings,
        properties: Vec::new(),
        repulsion: None,
        scale,
        shift: None,
        reference,
    })
}

type Features = Vec<(Irrep, Feature)>;

fn inputs(features: &Features) -> Vec<Input> {
    features.iter().map(|&(irrep, feature)| Input::Features(irrep, vec![feature])).collect()
}

struct Lowering<'a> {
    config: Config<'a>,
    state: State<'a>,
    graph: Graph,
    one: Feature,
    elements: usize,
    /// 1 in a model of the whole periodic table, which starts with ASE's placeholder of atomic number 0.
    first_element: usize,
    heads: usize,
}

impl Lowering<'_> {
    fn finish(&mut self, irreps: &Irreps, terms: Vec<Vec<Term>>) -> Features {
        let blocks = irreps.iter().zip(terms);
        blocks
            .map(|(&(channels, irrep), terms)| {
                (irrep, self.graph.push(irrep.degree, channels, Operation::Linear(terms)))
            })
            .collect()
    }

    /// One NequIP block: a linear map, the convolution, a linear map plus the self-connection, and the gate.
    fn layer(&mut self, layer: usize, features: &Features, outputs: &Irreps, last: bool) -> Result<Features> {
        let own: Irreps = features.iter().map(|&(irrep, feature)| (self.graph[feature].channels, irrep)).collect();
        let raised = self.linear(
            &format!("{layer}_self_interaction_1"),
            inputs(features),
            &own,
            Some("use_modal_self_inter_intro"),
        )?;
        let raised = self.finish(&own, raised);
        let degree = outputs.iter().map(|(_, irrep)| irrep.degree).max().unwrap_or(0);
        let paths = self.convolution(layer, &raised, |irrep| irrep.degree <= degree && (irrep.even || !last))?;

        // The gate's input is sorted, with a gate for each channel of each non-scalar after the scalars.
        let gate = Irrep { degree: 0, even: outputs.iter().any(|(_, irrep)| *irrep == Irrep::SCALAR) };
        let mut widths = BTreeMap::<Irrep, usize>::new();
        for &(channels, irrep) in outputs {
            *widths.entry(irrep).or_default() += channels;
            if irrep.degree > 0 {
                *widths.entry(gate).or_default() += channels;
            }
        }
        let gated: Irreps = widths.into_iter().map(|(irrep, channels)| (channels, irrep)).collect();
        let mut terms =
            self.linear(&format!("{layer}_self_interaction_2"), paths, &gated, Some("use_modal_self_inter_outro"))?;
        let name = format!("{layer}_self_connection_intro");
        let connection = match self.config.connects_by_element(layer)? {
            true => {
                self.map(&format!("{name}.fc_tensor_product.weight"), &inputs(features), &gated, Some(self.elements))?
            }
            false => self.linear(&name, inputs(features), &gated, None)?,
        };
        terms.iter_mut().zip(connection).for_each(|(terms, more)| terms.extend(more));
        self.gate(outputs, gate, gated.iter().map(|(_, irrep)| *irrep).zip(terms).collect())
    }

    /// Takes the gate's inputs from `sums`, each irrep's channels in turn.
    fn gate(&mut self, outputs: &Irreps, gate: Irrep, sums: BTreeMap<Irrep, Vec<Term>>) -> Result<Features> {
        let mut taken = BTreeMap::<Irrep, usize>::new();
        let mut take = |graph: &mut Graph, irrep: Irrep, channels: usize, activation: Option<Activation>| {
            let first = taken.entry(irrep).or_default();
            let terms =
                sums[&irrep].iter().map(|term| Term { weights: term.weights.columns(*first, channels), ..*term });
            let input = graph.push(irrep.degree, channels, Operation::Linear(terms.collect()));
            *first += channels;
            activation.map_or(input, |activation| graph.push_like(input, Operation::Activation { input, activation }))
        };
        let mut features = Vec::new();
        for &(channels, irrep) in outputs {
            let graph = &mut self.graph;
            let feature = if irrep.degree == 0 {
                take(graph, irrep, channels, Some(self.config.activation_for("act_scalar", irrep)?))
            } else {
                let gates = take(graph, gate, channels, Some(self.config.activation_for("act_gate", gate)?));
                let input = take(graph, irrep, channels, None);
                graph.push_like(input, Operation::Gate { input, gates })
            };
            features.push((irrep, feature));
        }
        Ok(features)
    }

    /// Every path to a `wanted` irrep, grouped by that irrep.
    fn convolution(&mut self, layer: usize, features: &Features, wanted: impl Fn(Irrep) -> bool) -> Result<Vec<Input>> {
        let name = format!("{layer}_convolution");
        let network = self.network(&format!("{name}.weight_nn"), self.config.activation("act_radial", "silu")?)?;
        let columns = network.last().map_or(0, |layer| layer.weights.columns);
        let network = self.graph.add_network(network);
        let denominator = self.state.take(&format!("{name}.denominator"))?.values.iter().next().unwrap_or(f64::NAN);

        let mut paths = Vec::new();
        for &(irrep, input) in features {
            for harmonic in self.config.harmonics()? {
                paths.extend(
                    irrep
                        .times(harmonic)
                        .filter(|&output| wanted(output))
                        .map(|output| (input, harmonic.degree, output)),
                );
            }
        }
        if self.config.sorted_paths {
            paths.sort_by_key(|&(.., output)| output);
        }
        let mut groups = BTreeMap::<Irrep, Vec<Feature>>::new();
        let mut column = 0;
        for (input, harmonic, output) in paths {
            let (degrees, channels) = ([self.graph[input].degree, harmonic, output.degree], self.graph[input].channels);
            let stored = |symbol: &str| match format!("{name}.convolution._compiled_main_left_right.{symbol}") {
                key if self.config.accelerated && !self.state.has(&key) => {
                    self.config.spend(wigner::cost(degrees)).map(|()| Parameter {
                        name: format!("the symbol {degrees:?}"),
                        shape: degrees.map(|l| 2 * l + 1).to_vec(),
                        values: Values::Float64(wigner::symbol(degrees)),
                    })
                }
                key => self.state.constant(&key),
            };
            let coupling = irreps::coupling(degrees, (output.components() as f64).sqrt() / denominator, stored)?;
            let operation = Operation::Convolution(Convolution { input, harmonic, coupling, network, column });
            groups.entry(output).or_default().push(self.graph.push(output.degree, channels, operation));
            column += channels;
        }
        if column != columns {
            return Err(ImportError::Malformed(format!(
                "{name} has {columns} radial outputs where its settings call for {column}"
            )));
        }
        Ok(groups.into_iter().map(|(irrep, features)| Input::Features(irrep, features)).collect())
    }

    /// e3nn's `FullyConnectedNet`.
    fn network(&mut self, name: &str, activation: Activation) -> Result<Vec<RadialLayer>> {
        let key = |index: usize| format!("{name}.layer{index}.weight");
        let mut layers = Vec::new();
        loop {
            let weight = self.state.take(&key(layers.len()))?;
            let &[rows, columns] = &weight.shape[..] else {
                return Err(ImportError::Malformed(format!("{} is not a matrix", weight.name)));
            };
            let weights =
                Weights::matrix(self.graph.add_parameter(weight), rows, columns).scaled((rows as f64).sqrt().recip());
            let hidden = self.state.has(&key(layers.len() + 1));
            layers.push(RadialLayer::new(weights, hidden.then_some(activation)));
            at_most(MAX_LAYERS, layers.len(), &format!("layers or more in {name}"))?;
            if !hidden {
                return Ok(layers);
            }
        }
    }

    fn readout(&mut self, features: &Features) -> Result<Feature> {
        let &[(Irrep::SCALAR, mut feature)] = &features[..] else {
            return Err(ImportError::Unsupported("a last SevenNet layer with other outputs than scalars".to_owned()));
        };
        if self.config.flag("readout_as_fcn", false)? {
            let activation = self.config.activation("readout_fcn_activation", "relu")?;
            for RadialLayer { weights, activation, .. } in self.network("readout_FCN.fcn", activation)? {
                let input =
                    self.graph.push(0, weights.columns, Operation::Linear(vec![Term { input: feature, weights }]));
                feature = activation.map_or(input, |activation| {
                    self.graph.push_like(input, Operation::Activation { input, activation })
                });
            }
            return Ok(feature);
        }
        let hidden = vec![(self.graph[feature].channels / 2, Irrep::SCALAR)];
        let terms = self.linear("reduce_input_to_hidden", inputs(features), &hidden, Some("use_modal_output_block"))?;
        let hidden = self.finish(&hidden, terms);
        let energy = vec![(1, Irrep::SCALAR)];
        let terms = self.linear("reduce_hidden_to_energy", inputs(&hidden), &energy, None)?;
        Ok(self.finish(&energy, terms)[0].1)
    }

    /// The scale or the shift: one number, one for each element, or one for each mode and element.
    fn rescaling(&mut self, which: &str) -> Result<Weights> {
        let table = self.state.take(&format!("rescale_atomic_energy.{which}"))?;
        let (head, element) = match table.shape[..] {
            [1] => (0, 0),
            [elements] if elements == self.elements => (0, 1),
            [heads, elements] if (heads, elements) == (self.heads, self.elements) => (elements, 1),
            _ => return Err(ImportError::Malformed(format!("{} has the shape {:?}", table.name, table.shape))),
        };
        let weights = Weights::matrix(self.graph.add_parameter(table), 1, 1).by_head(head);
        Ok(self.by_element(weights, element))
    }
}
