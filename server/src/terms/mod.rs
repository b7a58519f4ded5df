//! Which terms go with a request: the operator's for that model, and the caller's.

mod embeddings;
mod message;
mod overlap;

use std::sync::Arc;

use mlipd_atoms::{Card, Output, Outputs};
use mlipd_engine::cpu::InstructionSet;
use mlipd_models::source::sha256;
use mlipd_physics::emle;
use mlipd_physics::terms::{TermError, Terms};
use mlipd_proto::v1;

pub use self::embeddings::{EmbeddingFile, Embeddings};
pub use self::overlap::Interaction;
use crate::{Execution, Lane, Wanted};

/// The terms of a request, and how they meet its model.
#[derive(Debug, Clone)]
pub struct Addition {
    pub(crate) terms: Terms,
    pub(crate) isa: InstructionSet,
    /// For long terms, where the model's worker has no threads of its own.
    pub(crate) lane: Arc<Lane>,
    /// Whether the model's embeddings are the descriptors that EMLE reads.
    pub(crate) shares_descriptors: bool,
}

impl Addition {
    /// What its terms can be asked for.
    pub(crate) fn outputs(&self) -> Outputs {
        use Output::*;
        let of_emle =
            self.terms.emle.iter().flat_map(|_| [PointChargeForces, ValenceWidths, ValenceCharges, CoreCharges]);
        of_emle.chain(self.reads_charges().then_some(ChargeGradients)).collect()
    }

    pub(crate) fn reads_charges(&self) -> bool {
        self.terms.coulomb.is_some() || self.terms.emle.as_ref().is_some_and(|emle| emle.method == emle::Method::Mm)
    }

    /// As responses give it: empty without EMLE.
    pub(crate) fn embedding(&self) -> String {
        self.terms.emle.as_ref().map(|emle| embeddings::identity(&emle.model)).unwrap_or_default()
    }

    fn is_empty(&self) -> bool {
        matches!(self.terms, Terms { d3: None, coulomb: None, emle: None, .. })
    }
}

/// What a served model brings to each request.
pub(crate) struct Combination {
    /// The operator's terms.
    fixed: Addition,
    /// For each head.
    included: Vec<Vec<Interaction>>,
    embeddings: Arc<Embeddings>,
}

impl Combination {
    /// It makes the model's card that of the combination, which has a hash of its own.
    pub fn new(
        wanted: &Wanted,
        card: &mut Card,
        embeddings: Arc<Embeddings>,
        (execution, shares_descriptors): (&Execution, bool),
    ) -> Result<Self, TermError> {
        let (isa, [_, lane]) = (execution.instruction_set, execution.devices.lanes.clone());
        let mut fixed = Addition { terms: Terms::default(), isa, lane, shares_descriptors };
        for text in &wanted.terms {
            message::add(&mut fixed.terms, &text.parse().map_err(TermError::Invalid)?, &embeddings)?;
        }
        let of_head =
            |head: &String| wanted.includes.clone().unwrap_or_else(|| overlap::known(&wanted.origin, card, head));
        let included: Vec<_> = card.heads.iter().map(of_head).collect();
        // One head that can take the terms is reason enough to serve it.
        let mut checks = included.iter().zip(0..).map(|(own, head)| overlap::check(&fixed.terms, own, card, head));
        checks.clone().find(Result::is_ok).or_else(|| checks.next()).transpose()?;
        if !fixed.is_empty() {
            let all = [card.sha256.clone(), wanted.terms.join("\n"), fixed.embedding()].join("\n");
            (card.sha256, card.terms) = (sha256(all.as_bytes()), wanted.terms.clone());
            card.outputs = card.outputs.union(fixed.outputs());
        }
        Ok(Self { fixed, included, embeddings })
    }

    /// The operator's terms with a request's, if there are any. It takes the request's point charges.
    pub fn join(
        &self,
        card: &Card,
        head: usize,
        request: &mut v1::EvaluateRequest,
    ) -> Result<Option<Addition>, TermError> {
        let point_charges = request.point_charges.take().filter(|given| *given != v1::PointCharges::default());
        if self.fixed.is_empty() && request.terms.is_empty() && point_charges.is_none() {
            return Ok(None);
        }
        let mut all = self.fixed.clone();
        for term in &request.terms {
            message::add(&mut all.terms, term, &self.embeddings).map_err(|error| match &card.terms[..] {
                [] => error,
                served => TermError::Invalid(format!("{error} (model {:?} is served with {served:?})", card.name)),
            })?;
        }
        overlap::check(&all.terms, &self.included[head], card, head)?;
        if let Some(point_charges) = point_charges {
            if all.terms.emle.is_none() {
                return Err(TermError::Invalid("there are point charges, but no EMLE term to act on them".into()));
            }
            all.terms.point_charges = message::point_charges(point_charges)?.into();
        }
        if let Some(structure) = request.structure.as_ref().filter(|_| all.reads_charges()) {
            all.terms.charges = structure.charges[..].into();
        }
        all.shares_descriptors &= all.terms.emle.is_some();
        Ok(Some(all))
    }
}
