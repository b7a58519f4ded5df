//! The conditions under which an executor can run a program without further checks.

use super::{Basis, Envelope, Feature, MAX_DEGREE, Network, Node, Operation, Program, Property, Strides, Weights};
use crate::ImportError;

/// In Å. No published model comes near it.
const MAX_CUTOFF: f64 = 50.0;

fn require(holds: bool, problem: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(problem.to_owned()) }
}

fn distinct<T: Ord>(items: &[T]) -> bool {
    !items.is_empty() && items.iter().collect::<std::collections::BTreeSet<_>>().len() == items.len()
}

impl Program {
    /// Itself, if an executor can run it.
    pub fn checked(self) -> Result<Self, ImportError> {
        self.check().map_err(ImportError::Malformed)?;
        self.check_size().map(|()| self)
    }

    /// Checks that all shapes agree, all views lie inside their parameters, and all parameters are finite.
    pub(crate) fn check(&self) -> Result<(), String> {
        let known = self.elements.iter().all(|&number| mlipd_atoms::element::symbol(number).is_some());
        require(known && distinct(&self.elements), "its list of elements is empty, repeats one or has an unknown one")?;
        require(distinct(&self.heads), "its list of heads is empty or repeats one")?;
        require(self.cutoff > 0.0 && self.cutoff <= MAX_CUTOFF, "its cutoff is not between 0 and 50 Å")?;
        if let Some(bad) = self.graph.parameters.iter().find(|p| !p.values.are_finite()) {
            return Err(format!("{} holds NaN or infinity", bad.name));
        }
        self.check_radial()?;
        for (index, node) in self.graph.nodes.iter().enumerate() {
            require(node.operation.inputs().iter().all(|input| input.0 < index), "an operation precedes its input")?;
            self.check_node(node)?;
        }
        self.check_results()?;
        [self.scale, self.shift, self.reference]
            .iter()
            .flatten()
            .try_for_each(|weights| self.check_weights(weights, 1, 1))
    }

    fn check_results(&self) -> Result<(), String> {
        let names: Vec<_> = self.properties.iter().map(|property| &*property.name).collect();
        let are_names = names.iter().all(|name| Property::is_name(name));
        require(names.is_empty() || (distinct(&names) && are_names), "a property's name is repeated or no name")?;
        let properties = self.properties.iter().map(|property| &property.feature);
        let mut readouts = self.readouts.iter().chain(&self.reference_readouts).chain(properties);
        let mut all = readouts.clone().chain(self.embeddings.iter().map(|(feature, _)| feature));
        require(all.all(|feature| feature.0 < self.graph.nodes.len()), "a result is no operation's")?;
        require(readouts.all(|&readout| self.shape(readout) == (0, 1)), "a readout is not one scalar")?;
        let mut moves = Vec::new();
        for Node { operation, .. } in &self.graph.nodes {
            let convolves = matches!(operation, Operation::Convolution(_));
            moves.push(convolves || operation.inputs().iter().any(|input| moves[input.0]));
        }
        let fixed = self.reference_readouts.iter().all(|readout| !moves[readout.0]);
        require(fixed, "a reference energy depends on the positions")
    }

    fn shape(&self, feature: Feature) -> (usize, usize) {
        (self.graph[feature].degree, self.graph[feature].channels)
    }

    fn check_weights(&self, weights: &Weights, rows: usize, columns: usize) -> Result<(), String> {
        let parameter = self.graph.parameters.get(weights.parameter).ok_or("some weights have no parameter")?;
        let Strides { head, element, row, column } = weights.strides;
        let axes = [(self.heads.len(), head), (self.elements.len(), element), (rows, row), (columns, column)];
        let last = (axes.into_iter())
            .try_fold(weights.offset, |at, (count, stride)| count.checked_sub(1)?.checked_mul(stride)?.checked_add(at));
        // A matrix that repeats its entries could be far larger than its file.
        let fits = (weights.rows, weights.columns) == (rows, columns)
            && rows.saturating_mul(columns) <= parameter.values.len()
            && weights.scale.is_finite()
            && last.is_some_and(|last| last < parameter.values.len());
        require(fits, &format!("{} of shape {:?} does not fit its place in the model", parameter.name, parameter.shape))
    }

    /// For weights that all atoms have in common.
    fn check_shared(&self, weights: &Weights, rows: usize, columns: usize) -> Result<(), String> {
        require(
            (weights.strides.head, weights.strides.element) == (0, 0),
            "radial weights depend on the kind of atom",
        )?;
        self.check_weights(weights, rows, columns)
    }

    fn check_radial(&self) -> Result<(), String> {
        let count = self.basis.basis.count();
        require(count > 0, "its radial basis is empty")?;
        if let Basis::Bessel { frequencies: weights, .. } | Basis::Gaussian { centres: weights, .. } = self.basis.basis
        {
            self.check_shared(&weights, 1, count)?;
        }
        let envelope = match self.basis.envelope {
            Envelope::Polynomial { power } => power >= 1.0,
            Envelope::Xplor { start } => start >= 0.0 && start < self.cutoff,
        };
        require(envelope, "its envelope does not end at the cutoff")?;
        let radii = self.basis.transform.map(|_| &self.basis.radii).into_iter();
        for radii in radii.chain(self.repulsion.as_ref().map(|zbl| &zbl.radii)) {
            let positive = radii.iter().all(|&radius| radius > 0.0 && radius < MAX_CUTOFF);
            require(positive && radii.len() == self.elements.len(), "an element has no covalent radius")?;
        }
        self.graph.networks.iter().try_for_each(|network| self.check_network(network, count))
    }

    fn check_network(&self, Network { layers, ends }: &Network, mut inputs: usize) -> Result<(), String> {
        let first = layers.first().ok_or("a radial network has no layers")?;
        for end in ends.iter().flatten() {
            self.check_weights(&end.embedding, 1, end.weights.rows)?;
            require(end.embedding.strides.head == 0, "a radial network depends on the head")?;
            self.check_shared(&end.weights, end.weights.rows, first.weights.columns)?;
        }
        for layer in layers {
            self.check_shared(&layer.weights, inputs, layer.weights.columns)?;
            inputs = layer.weights.columns;
            let rows = layer.norm.iter().flat_map(|norm| [norm.gain, norm.bias]);
            rows.chain(layer.bias).try_for_each(|row| self.check_shared(&row, 1, inputs))?;
            require(layer.norm.is_none_or(|norm| norm.epsilon > 0.0), "a layer norm has no positive epsilon")?;
        }
        Ok(())
    }

    fn check_node(&self, node: &Node) -> Result<(), String> {
        let own = (node.degree, node.channels);
        require(node.degree <= MAX_DEGREE && node.channels > 0, "a feature is empty or has too high a degree")?;
        let agrees = match &node.operation {
            Operation::One | Operation::Condition { first: None, .. } => own == (0, 1),
            Operation::Condition { first: Some(first), .. } => node.degree == 0 && first.unsigned_abs() < 1 << 20,
            Operation::Sum(inputs) => distinct(inputs) && inputs.iter().all(|&input| self.shape(input) == own),
            Operation::Linear(terms) => {
                for term in terms {
                    self.check_weights(&term.weights, self.graph[term.input].channels, node.channels)?;
                }
                terms.iter().all(|term| self.graph[term.input].degree == node.degree)
            }
            Operation::Convolution(convolution) => {
                let input = &self.graph[convolution.input];
                let outputs = self.graph.networks.get(convolution.network).map_or(0, Network::outputs);
                input.channels == node.channels
                    && convolution.harmonic <= MAX_DEGREE
                    && convolution.coupling.len()
                        == input.components() * (2 * convolution.harmonic + 1) * node.components()
                    && convolution.coupling.iter().all(|constant| constant.is_finite())
                    && convolution.column.saturating_add(node.channels) <= outputs
            }
            Operation::Polynomial { inputs, orders } => {
                let variables: usize = inputs.iter().map(|&input| self.graph[input].components()).sum();
                for order in orders {
                    self.check_weights(&order.weights, order.weights.rows, node.channels)?;
                }
                let mut terms =
                    orders.iter().flat_map(|order| order.terms.iter().map(|term| (term, order.weights.rows)));
                distinct(inputs)
                    && inputs.iter().all(|&input| self.graph[input].channels == node.channels)
                    && terms.all(|(term, rows)| {
                        term.component < node.components()
                            && term.row < rows
                            && term.constant.is_finite()
                            && term.factors.iter().max().is_some_and(|&last| last < variables)
                    })
            }
            Operation::Activation { input, activation } => {
                node.degree == 0 && self.shape(*input) == own && activation.scale.is_finite()
            }
            Operation::Gate { input, gates } => self.shape(*input) == own && self.shape(*gates) == (0, node.channels),
            Operation::Normalise { input, density, .. } => self.shape(*input) == own && self.shape(*density) == (0, 1),
        };
        require(agrees, "the shapes of two neighbouring layers do not agree")
    }
}
