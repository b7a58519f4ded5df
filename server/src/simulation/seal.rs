//! What ties a checkpoint to the potential that it was made with.

use mlipd_atoms::Card;
use mlipd_proto::Message;
use mlipd_proto::v1::{Checkpoint, EvaluateRequest, EvaluateResponse};
use sha2::{Digest, Sha256};

use crate::RequestError;
use crate::error::excerpt;

/// Stored checkpoints hold this. It outlasts new fields, since prost writes fields in order and omits those not set.
pub(super) fn fingerprint(request: &EvaluateRequest) -> Vec<u8> {
    let EvaluateRequest { structure, head, terms, point_charges, .. } = request.clone();
    let relevant = EvaluateRequest { structure, head, terms, point_charges, ..EvaluateRequest::default() };
    Sha256::digest(relevant.encode_to_vec()).to_vec()
}

/// What can be told before an evaluation.
pub(super) fn check_request(checkpoint: &Checkpoint, fingerprint: &[u8], card: &Card) -> Result<(), RequestError> {
    if checkpoint.request_sha256 != fingerprint {
        return Err(RequestError::OtherSystem);
    }
    same("SHA-256", &checkpoint.model_sha256, &card.sha256)?;
    same("precision", &checkpoint.precision, &card.precision.to_string())
}

pub(super) fn check_response(checkpoint: &Checkpoint, response: &EvaluateResponse) -> Result<(), RequestError> {
    same("embedding", &checkpoint.embedding_fingerprint, &response.embedding_fingerprint)
}

fn same(what: &'static str, then: &str, now: &str) -> Result<(), RequestError> {
    if then == now { Ok(()) } else { Err(RequestError::OtherModel { what, then: excerpt(then), now: now.to_owned() }) }
}
