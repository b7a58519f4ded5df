//! The changes that make a program ready to be trained.

use super::{
    Activation, Feature, Graph, Kind, Node, Normaliser, Operation, Parameter, Program, Property, Reduction, Term,
    Values, Weights,
};
use crate::fresh::{SILU, random_parameter};

/// The start of the names of a property's parameters.
const PROPERTIES: &str = "properties.";

/// For each part of a model, the names that MACE and SevenNet give its parameters. `#` is a layer's number.
const PARTS: [(&str, &[&str]); 4] = [
    ("embedding", &["*node_embedding.*", "*joint_embedding.*", "onehot_to_feature_x.*"]),
    ("radial", &["*.conv_tp_weights.*", "*.density_fn.*", "*.weight_nn.*"]),
    ("layer#", &["*interactions.#.*", "*products.#.*", "#_*"]),
    ("readout", &["*readouts.*", "*embedding_readout.*", "reduce_*", "readout_FCN.*"]),
];

impl Parameter {
    /// Whether it belongs to a part of a model, or has a name in which `*` stands for any text. `all` is every part.
    pub fn is_in(&self, part: &str) -> bool {
        let layer = part.trim_start_matches("layer");
        let matches = |pattern: &str| wildmatch::WildMatch::new(pattern).matches(&self.name);
        match PARTS.iter().find(|(name, _)| name.replace('#', layer) == part) {
            Some((_, patterns)) => patterns.iter().any(|pattern| matches(&pattern.replace('#', layer))),
            None if part == "all" => !self.name.starts_with(PROPERTIES),
            None => matches(part),
        }
    }
}

impl Program {
    /// Leaves it with one of its heads. The parameters stay whole.
    pub fn bind_head(&mut self, head: usize) {
        let of_nodes = self.graph.nodes.iter_mut().flat_map(|node| match &mut node.operation {
            Operation::Linear(terms) => terms.iter_mut().map(|term| &mut term.weights).collect(),
            Operation::Polynomial { orders, .. } => orders.iter_mut().map(|order| &mut order.weights).collect(),
            _ => Vec::new(),
        });
        for weights in of_nodes.chain([&mut self.scale, &mut self.shift, &mut self.reference].into_iter().flatten()) {
            *weights = Weights { offset: weights.start(Kind { head, element: 0 }), ..weights.by_head(0) };
        }
        self.heads = vec![self.heads.swap_remove(head)];
    }

    /// Gives it a reference energy for each of its elements, in float64. It must have one head.
    pub fn set_references(&mut self, values: Vec<f64>) {
        self.reference = Some(self.table("mlipd.references", values));
    }

    /// The same for the shift.
    pub fn set_shifts(&mut self, values: Vec<f64>) {
        self.shift = Some(self.table("mlipd.shifts", values));
    }

    /// The same for the scale.
    pub fn set_scales(&mut self, values: Vec<f64>) {
        self.scale = Some(self.table("mlipd.scales", values));
    }

    fn table(&mut self, name: &str, values: Vec<f64>) -> Weights {
        assert!(self.heads.len() == 1 && values.len() == self.elements.len());
        let table = Parameter { name: name.to_owned(), shape: vec![values.len()], values: Values::Float64(values) };
        let index = match self.graph.parameters.iter().position(|known| known.name == name) {
            Some(index) => {
                self.graph.parameters[index] = table;
                index
            }
            None => self.graph.add_parameter(table),
        };
        Weights::matrix(index, 1, 1).by_element(1)
    }

    /// Takes out a property. Its operations and parameters keep their numbers, as ones and as nothing.
    pub fn remove_property(&mut self, name: &str) {
        let (Graph { nodes, parameters, .. }, prefix) = (&mut self.graph, format!("{PROPERTIES}{name}."));
        let mut gone = Vec::new();
        for node in nodes {
            let is_own =
                node.operation.weights().iter().any(|weights| parameters[weights.parameter].name.starts_with(&prefix));
            gone.push(is_own || node.operation.inputs().iter().any(|input| gone[input.0]));
            if gone[gone.len() - 1] {
                *node = Node { degree: 0, channels: 1, operation: Operation::One };
            }
        }
        for parameter in parameters.iter_mut().filter(|parameter| parameter.name.starts_with(&prefix)) {
            *parameter = Parameter { name: "unused".to_owned(), shape: vec![0], values: Values::Float32(Vec::new()) };
        }
        self.properties.retain(|property| property.name != name);
    }

    /// Adds a property that one hidden layer reads off the invariants among the embeddings. It starts at zero.
    pub fn add_property(
        &mut self,
        (name, reduction, normalisers): (&str, Reduction, Vec<Normaliser>),
        hidden: usize,
        normal: &mut dyn FnMut() -> f64,
    ) {
        let graph = &mut self.graph;
        let invariants = self.embeddings.iter().filter(|&&(feature, even)| even && graph[feature].degree == 0);
        let invariants: Vec<Feature> = invariants.map(|&(feature, _)| feature).collect();
        let fan_in: usize = invariants.iter().map(|&feature| graph[feature].channels).sum();
        let one = graph.push(0, 1, Operation::One);
        let mut layer = |graph: &mut Graph, part: &str, inputs: &[Feature], columns: usize, deviation: f64| {
            let terms = inputs.iter().chain([&one]).enumerate().map(|(index, &input)| {
                let (name, rows) = (format!("{PROPERTIES}{name}.{part}.{index}"), graph[input].channels);
                let parameter = random_parameter(name, &[rows, columns], deviation, normal);
                Term { input, weights: Weights::matrix(graph.add_parameter(parameter), rows, columns) }
            });
            let terms = terms.collect();
            graph.push(0, columns, Operation::Linear(terms))
        };
        let input = layer(graph, "hidden", &invariants, hidden, (fan_in as f64 + 1.0).sqrt().recip());
        let activation = Activation { scale: 1.0, ..SILU };
        let activated = graph.push_like(input, Operation::Activation { input, activation });
        let feature = layer(graph, "output", &[activated], 1, 0.0);
        self.properties.push(Property { name: name.to_owned(), feature, reduction, normalisers });
    }
}
