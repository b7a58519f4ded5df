//! Multiplying neighbouring linear maps together, where that saves work.

use mlipd_models::Program;
use mlipd_models::program::{Feature, Operation, Weights};

/// `input` times a sum of products of matrices.
#[derive(Debug, Clone)]
pub(crate) struct Map {
    pub input: Feature,
    pub products: Vec<Vec<Weights>>,
}

/// What a program is run for. Each has its own plan, so asking for embeddings changes no bit of a force.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// The energy and its derivatives.
    Forces,
    /// The embeddings and the properties alone.
    Embeddings,
}

/// A program whose linear operations are each replaced by a sum of [`Map`]s with distinct inputs.
pub(crate) struct Folded<'a> {
    pub program: &'a Program,
    /// The features that leave the executor, each with the first column of an atom's results that it is added to.
    pub results: Vec<(Feature, usize)>,
    /// The columns: [`Readouts`](crate::reduce::Readouts), or an embedding and the properties.
    pub columns: usize,
    maps: Vec<Vec<Map>>,
    /// Whether a result depends on each node.
    live: Vec<bool>,
    stages: Vec<usize>,
}

fn merge(maps: &mut Vec<Map>, map: Map) {
    match maps.iter_mut().find(|known| known.input == map.input) {
        Some(known) => known.products.extend(map.products),
        None => maps.push(map),
    }
}

impl<'a> Folded<'a> {
    pub fn new(program: &'a Program, goal: Goal) -> Self {
        let (nodes, mut results, mut columns) = (&program.graph.nodes, Vec::new(), 0);
        if goal == Goal::Forces {
            for readouts in [&program.readouts, &program.reference_readouts] {
                results.extend(readouts.iter().map(|&readout| (readout, columns)));
                columns += 1;
            }
        } else {
            let embeddings = program.embeddings.iter().map(|&(feature, _)| feature);
            for feature in embeddings.chain(program.properties.iter().map(|property| property.feature)) {
                results.push((feature, columns));
                columns += nodes[feature.0].components() * nodes[feature.0].channels;
            }
        }
        let (maps, live, stages) = (vec![Vec::new(); nodes.len()], vec![false; nodes.len()], vec![0; nodes.len()]);
        let mut folded = Self { program, results, columns, maps, live, stages };
        for (node, maps) in nodes.iter().zip(&mut folded.maps) {
            if let Operation::Linear(terms) = &node.operation {
                for term in terms {
                    merge(maps, Map { input: term.input, products: vec![vec![term.weights]] });
                }
            }
        }
        // From the last to the first, so that a narrow readout is pulled as far forward as it can go.
        for feature in (0..nodes.len()).rev().map(Feature) {
            let users = folded.users(feature);
            if folded.is_result(feature) || !(users.is_empty() || folded.inline(feature, &users)) {
                folded.live[feature.0] = true;
            }
        }
        for feature in folded.features().collect::<Vec<_>>() {
            let convolves = matches!(nodes[feature.0].operation, Operation::Convolution(_));
            let latest = folded.inputs(feature).into_iter().map(|input| folded.stage(input)).max();
            folded.stages[feature.0] = latest.unwrap_or(0) + usize::from(convolves);
        }
        folded
    }

    pub fn is_result(&self, feature: Feature) -> bool {
        self.results.iter().any(|&(result, _)| result == feature)
    }

    /// The number of convolutions on the longest way to a feature.
    pub fn stage(&self, feature: Feature) -> usize {
        self.stages[feature.0]
    }

    pub fn last_stage(&self) -> usize {
        self.stages.iter().copied().max().unwrap_or(0)
    }

    pub fn in_stage(&self, stage: usize) -> impl DoubleEndedIterator<Item = Feature> {
        self.features().filter(move |&feature| self.stage(feature) == stage)
    }

    /// The features that a result depends on, each after its inputs.
    pub fn features(&self) -> impl DoubleEndedIterator<Item = Feature> {
        (0..self.live.len()).filter(|&index| self.live[index]).map(Feature)
    }

    /// The summands of a linear operation.
    pub fn maps(&self, feature: Feature) -> &[Map] {
        &self.maps[feature.0]
    }

    /// The entries of the matrices that one atom goes through.
    pub fn weights(&self) -> usize {
        let graph = &self.program.graph;
        let own =
            |feature| self.maps(feature).iter().map(move |map| graph[map.input].channels * graph[feature].channels);
        self.features().flat_map(own).sum()
    }

    pub fn inputs(&self, feature: Feature) -> Vec<Feature> {
        match &self.program.graph[feature].operation {
            Operation::Linear(_) => self.maps(feature).iter().map(|map| map.input).collect(),
            other => other.inputs(),
        }
    }

    pub fn users(&self, feature: Feature) -> Vec<Feature> {
        self.features().filter(|&user| self.inputs(user).contains(&feature)).collect()
    }

    /// The summand of a linear operation that can be part of a radial table, if there is one: a map of a convolution
    /// of its own stage that nothing else reads, whose input depends on the neighbour's element alone. That input comes second.
    pub fn absorbed(&self, feature: Feature) -> Option<(&Map, &Map)> {
        let graph = &self.program.graph;
        self.maps(feature).iter().find_map(|map| {
            let Operation::Convolution(path) = &graph[map.input].operation else { return None };
            let [embedding] = self.maps(path.input) else { return None };
            let possible = matches!(graph[embedding.input].operation, Operation::One)
                && self.stage(feature) == self.stage(map.input)
                && self.users(map.input) == [feature]
                && !self.is_result(map.input);
            // The convolution then has the channels of the map's output.
            (possible && graph[feature].channels <= graph[map.input].channels).then_some((map, embedding))
        })
    }

    /// Makes `users` read the inputs of `feature` directly, if all are linear and that costs no more.
    fn inline(&mut self, feature: Feature, users: &[Feature]) -> bool {
        let graph = &self.program.graph;
        if !users.iter().chain([&feature]).all(|&node| matches!(graph[node].operation, Operation::Linear(_))) {
            return false;
        }
        // A product costs whole vectors of outputs.
        let cost = |from: Feature, to: Feature| graph[from].channels * graph[to].channels.next_multiple_of(16);
        let inner = self.maps[feature.0].clone();
        let mut before: usize = inner.iter().map(|map| cost(map.input, feature)).sum();
        let mut after = 0;
        for &user in users {
            let known = self.inputs(user);
            before += cost(feature, user);
            after +=
                inner.iter().filter(|map| !known.contains(&map.input)).map(|map| cost(map.input, user)).sum::<usize>();
        }
        if after > before {
            return false;
        }
        for user in users {
            let maps = &mut self.maps[user.0];
            let outer: Vec<_> = maps.extract_if(.., |map| map.input == feature).flat_map(|map| map.products).collect();
            for map in &inner {
                let products =
                    map.products.iter().flat_map(|first| outer.iter().map(|then| [&first[..], then].concat()));
                merge(maps, Map { input: map.input, products: products.collect() });
            }
        }
        true
    }
}
