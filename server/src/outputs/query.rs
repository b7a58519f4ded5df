//! Checking a request against its model, and weighing what it asks for.

use std::sync::Arc;

use mlipd_atoms::{Card, Condition, GraphSettings, Output, Outputs, Structure};
use mlipd_proto::MessageError;
use mlipd_proto::v1::{self, EvaluateRequest};

use super::{FURTHER, Sequel, hessian};
use crate::batcher::Checked;
use crate::error::excerpt;
use crate::evaluation::atoms;
use crate::models::Served;
use crate::{Addition, Caller, NO_MODEL, Question, RequestError};

const NUMBER: usize = size_of::<f64>();

/// Of a graph: in the search, and in the response.
const PAIR: usize = 64;

/// The numbers of an atom with terms: its charge, its force in each of up to five parts, and their other outputs.
const OF_TERMS: usize = 20;

/// Outputs of fewer bytes count as part of their request, so that they never wait for a large one.
const LARGE: usize = 1 << 20;

/// The bytes that one evaluation holds: its structure, its result, and the way back.
fn evaluation_bytes(atoms: usize) -> usize {
    1024 + 64 * atoms
}

/// The bytes that a request holds until its response is sent, as far as that can be told without its model.
pub(crate) fn bytes(request: &EvaluateRequest) -> usize {
    input_bytes(request) + output_bytes(request)
}

/// Whatever outputs it asks for. A point charge has a position, a charge and a force.
fn input_bytes(request: &EvaluateRequest) -> usize {
    evaluation_bytes(atoms(request))
        + NUMBER * 7 * request.point_charges.as_ref().map_or(0, |given| given.charges.len())
}

fn output_bytes(request: &EvaluateRequest) -> usize {
    let atoms = atoms(request);
    let asks = |output: Output| usize::from(request.outputs.iter().any(|name| name == output.name()));
    let directions = asks(Output::Hessian) * 3 * atoms + request.hessian_vectors.len() / (3 * atoms).max(1);
    let numbers = (3 * directions + 6 * asks(Output::Stresses)) * atoms + request.hessian_vectors.len();
    evaluation_bytes(atoms) * 2 * hessian::under_way(atoms, directions) + NUMBER * numbers
}

/// A request that its model can answer.
pub(crate) struct Query {
    pub first: Checked,
    pub sequel: Option<Box<Sequel>>,
    /// What it holds until its response is sent: in the queue, and among the large outputs.
    pub bytes: [usize; 2],
    /// About what the model does not read.
    pub warnings: Vec<String>,
    /// As the response gives it.
    pub embedding_fingerprint: String,
}

impl Query {
    /// Its outputs may take `limit` bytes.
    pub fn new(
        model: &Arc<Served>,
        caller: &Caller,
        mut request: EvaluateRequest,
        limit: usize,
    ) -> Result<Self, RequestError> {
        let (card, mut queued, mut bytes) = (model.card(), input_bytes(&request), output_bytes(&request));
        let head = card.head(Some(request.head.as_str()).filter(|head| !head.is_empty()))?;
        let addition = model.combination.join(card, head, &mut request)?.map(Arc::new);
        if addition.is_none() && card.architecture == NO_MODEL {
            return Err(RequestError::NoTerm(card.name.clone()));
        }
        let outputs = outputs(card, addition.as_deref(), &request)?;
        let message = request.structure.unwrap_or_default();
        let (mut warnings, structure) = (warnings(card, addition.as_deref(), &message), Structure::try_from(message)?);
        let (atoms, vectors) = (structure.atoms(), request.hessian_vectors);
        queued += addition.as_ref().map_or(0, |_| NUMBER * OF_TERMS * atoms);
        if outputs.has(Output::HessianProducts) {
            check_vectors(&vectors, atoms)?;
        }
        let widths = [(Output::Embeddings, card.embedding.size()), (Output::Invariants, card.embedding.invariants())];
        bytes += widths
            .into_iter()
            .map(|(output, width)| usize::from(outputs.has(output)) * NUMBER * atoms * width)
            .sum::<usize>();
        let spare = limit.checked_sub(bytes).ok_or(RequestError::LargeOutputs { bytes, limit })?;
        let mut graph = None;
        if outputs.has(Output::Graph) {
            let settings = graph_settings(card, request.graph.unwrap_or_default())?;
            let pairs = settings.bound(&structure, spare / PAIR)?;
            (graph, bytes) = (Some((settings, pairs)), bytes + PAIR * pairs);
        }
        let bytes = if bytes < LARGE { [queued + bytes, 0] } else { [queued, bytes] };
        let sequel = (!outputs.intersection(FURTHER).is_empty()).then(|| {
            let (model, caller, structure) = (model.clone(), caller.clone(), structure.clone());
            Box::new(Sequel { model, caller, structure, head, outputs, addition: addition.clone(), vectors })
        });
        warnings.extend(addition.as_ref().and_then(|all| all.terms.warning(&structure)));
        let embedding_fingerprint = addition.as_deref().map(Addition::embedding).unwrap_or_default();
        let descriptors = addition.as_ref().is_some_and(|all| all.shares_descriptors).then_some(Output::Embeddings);
        let outputs = outputs.without(FURTHER).iter().chain(descriptors).collect();
        let first = model.batcher.check(Question { structure, head, outputs, graph, addition })?;
        Ok(Self { first, sequel, bytes, warnings, embedding_fingerprint })
    }
}

/// An output's settings ask for it too.
fn outputs(card: &Card, addition: Option<&Addition>, request: &EvaluateRequest) -> Result<Outputs, RequestError> {
    let outputs = card.outputs.union(addition.map(Addition::outputs).unwrap_or_default());
    let implied =
        [(Output::Graph, request.graph.is_some()), (Output::HessianProducts, !request.hessian_vectors.is_empty())];
    let implied = implied.into_iter().filter_map(|(output, given)| given.then_some(output.name()));
    let output = |name: &str| {
        let lacking = || RequestError::UnknownOutput { model: card.name.clone(), name: excerpt(name), outputs };
        name.parse().ok().filter(|&output| outputs.has(output)).ok_or_else(lacking)
    };
    request.outputs.iter().map(String::as_str).chain(implied).map(output).collect()
}

fn warnings(card: &Card, addition: Option<&Addition>, structure: &v1::Structure) -> Vec<String> {
    let given = Condition::ALL.into_iter().zip([structure.charge, structure.spin]);
    let unread =
        given.filter(|(condition, value)| value.is_some() && card.conditions.iter().all(|read| read.0 != *condition));
    let ignored = |what: String| format!("model {:?} takes no {what}, and ignores what it is given", card.name);
    let unread =
        unread.filter_map(|(condition, value)| match (condition, addition.and_then(|all| all.terms.emle.as_ref())) {
            (Condition::Charge, Some(_)) if value == Some(0.0) || card.architecture == NO_MODEL => None,
            (Condition::Charge, Some(_)) => {
                Some(format!("model {:?} takes no total charge, so only the embedding reads it", card.name))
            }
            _ => Some(ignored(condition.to_string())),
        });
    let charged =
        structure.charges.iter().any(|&charge| charge != 0.0) && !addition.is_some_and(Addition::reads_charges);
    let unread = unread.chain(charged.then(|| ignored("per-atom charges".to_owned())));
    let reads_spin = card.conditions.iter().any(|read| read.0 == Condition::Spin);
    let low = reads_spin && structure.spin.is_some_and(|spin| spin < 1.0);
    unread
        .chain(
            low.then(|| "the spin is below 1, but it is the multiplicity 2S + 1, which is 1 for a singlet".to_owned()),
        )
        .collect()
}

fn check_vectors(vectors: &[f64], atoms: usize) -> Result<(), MessageError> {
    let (field, found) = ("hessian_vectors", vectors.len());
    if found == 0 || !found.is_multiple_of(3 * atoms) {
        return Err(MessageError::Length { field, found, wanted: "three for each atom, for one vector or more" });
    }
    if vectors.iter().all(|x| x.is_finite()) { Ok(()) } else { Err(MessageError::NotFinite { field }) }
}

fn graph_settings(card: &Card, given: v1::GraphSettings) -> Result<GraphSettings, MessageError> {
    let cutoff = given.cutoff.or(card.cutoff).filter(|cutoff| cutoff.is_finite() && *cutoff > 0.0);
    let max_neighbours =
        Some(given.max_neighbours.map_or(usize::MAX, |count| count as usize)).filter(|&count| count > 0);
    Ok(GraphSettings {
        cutoff: cutoff.ok_or(MessageError::NotPositive { field: "graph.cutoff" })?,
        max_neighbours: max_neighbours.ok_or(MessageError::NotPositive { field: "graph.max_neighbours" })?,
    })
}
