//! The conditions under which an executor can run a program without further checks.

use super::{Basis, Envelope, Feature, Kind, MAX_DEGREE, Node, Operation, Program, Weights};

/// In Å. No published model comes near it.
const MAX_CUTOFF: f64 = 50.0;

fn require(holds: bool, problem: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(problem.to_owned()) }
}

fn distinct<T: Ord>(items: &[T]) -> bool {
    !items.is_empty() && items.iter().collect::<std::collections::BTreeSet<_>>().len() == items.len()
}

impl Program {
    /// Checks that all shapes agree, all views lie inside their parameters, and all parameters are finite.
    pub(crate) fn check(&self) -> Result<(), String> {
        let known = self.elements.iter().all(|&number| mlipd_atoms::element::symbol(number).is_some());
        require(known && distinct(&self.elements), "its list of elements is empty, repeats one or has an unknown one")?;
        require(distinct(&self.heads), "its list of heads is empty or repeats one")?;
        require(self.cutoff > 0.0 && self.cutoff <= MAX_CUTOFF, "its cutoff is not between 0 and 50 Å")?;
        if let Some(bad) = self.graph.parameters.iter().find(|p| !p.values.iter().all(f64::is_finite)) {
            return Err(format!("{} holds NaN or infinity", bad.name));
        }
        self.check_radial()?;
        for (index, node) in self.graph.nodes.iter().enumerate() {
            require(node.operation.inputs().iter().all(|input| input.0 < index), "an operation precedes its input")?;
            self.check_node(node)?;
        }
        require(self.readouts.iter().all(|&readout| self.shape(readout) == (0, 1)), "a readout is not one scalar")?;
        [self.scale, self.shift, self.reference]
            .iter()
            .flatten()
            .try_for_each(|weights| self.check_weights(weights, 1, 1))
    }

    fn shape(&self, feature: Feature) -> (usize, usize) {
        (self.graph[feature].degree, self.graph[feature].channels)
    }

    fn check_weights(&self, weights: &Weights, rows: usize, columns: usize) -> Result<(), String> {
        let parameter = &self.graph.parameters[weights.parameter];
        let last = Kind { head: self.heads.len() - 1, element: self.elements.len() - 1 };
        let fits = (weights.rows, weights.columns) == (rows, columns)
            && rows > 0
            && columns > 0
            && weights.scale.is_finite()
            && weights.row_start(last, rows - 1) + columns <= parameter.values.len();
        require(fits, &format!("{} of shape {:?} does not fit its place in the model", parameter.name, parameter.shape))
    }

    fn check_radial(&self) -> Result<(), String> {
        let count = self.basis.basis.count();
        require(count > 0, "its radial basis is empty")?;
        if let Basis::Bessel { frequencies: weights, .. } | Basis::Gaussian { centres: weights, .. } = self.basis.basis
        {
            self.check_weights(&weights, 1, count)?;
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
        for network in &self.graph.networks {
            require(!network.is_empty(), "a radial network has no layers")?;
            network.iter().try_fold(count, |inputs, layer| {
                self.check_weights(&layer.weights, inputs, layer.weights.columns).map(|()| layer.weights.columns)
            })?;
        }
        Ok(())
    }

    fn check_node(&self, node: &Node) -> Result<(), String> {
        let own = (node.degree, node.channels);
        require(node.degree <= MAX_DEGREE && node.channels > 0, "a feature is empty or has too high a degree")?;
        let agrees = match &node.operation {
            Operation::One => own == (0, 1),
            Operation::Linear(terms) => {
                for term in terms {
                    self.check_weights(&term.weights, self.graph[term.input].channels, node.channels)?;
                }
                terms.iter().all(|term| self.graph[term.input].degree == node.degree)
            }
            Operation::Convolution(convolution) => {
                let input = &self.graph[convolution.input];
                let outputs = self.graph.networks[convolution.network].last().map_or(0, |layer| layer.weights.columns);
                input.channels == node.channels
                    && convolution.harmonic <= MAX_DEGREE
                    && convolution.coupling.len()
                        == input.components() * (2 * convolution.harmonic + 1) * node.components()
                    && convolution.coupling.iter().all(|constant| constant.is_finite())
                    && convolution.column + node.channels <= outputs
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
            Operation::Normalise { input, density } => self.shape(*input) == own && self.shape(*density) == (0, 1),
        };
        require(agrees, "the shapes of two neighbouring layers do not agree")
    }
}
