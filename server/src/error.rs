//! What can go wrong, and the gRPC code of each.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use mlipd_atoms::{CardError, DeviceError, NeighbourError, Outputs, element};
use mlipd_dynamics::{Failure, SetupError};
use mlipd_engine::gpu::{self, Address, OpenError};
use mlipd_models::source::SourceError;
use mlipd_physics::terms::TermError;
use mlipd_proto::{MessageError, v1};
use tonic::{Code, Status};

use crate::{Choice, NO_MODEL};

/// A status travels in an HTTP/2 header. Clients allow 8 kB of those, and a byte may be escaped as three.
const MAX_MESSAGE_BYTES: usize = 2000;

/// Why a request got no prediction, or a simulation no further.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs)]
pub enum RequestError {
    #[error(transparent)]
    Message(#[from] MessageError),
    #[error(transparent)]
    Card(#[from] CardError),
    #[error(transparent)]
    Neighbours(#[from] NeighbourError),
    #[error("this server has no model {name:?} (its models are {models:?})")]
    UnknownModel { name: String, models: Vec<String> },
    #[error("this server has several models, so name one of {models:?}")]
    MissingModel { models: Vec<String> },
    #[error("this server has no model with the SHA-256 {wanted:?}; the model has been changed or removed")]
    ModelChanged { wanted: String },
    #[error(transparent)]
    Term(#[from] TermError),
    #[error("model {0:?} has no energy of its own, so it needs a term")]
    NoTerm(String),
    #[error("model {model:?} has no output {name:?} (its outputs are {outputs:?})")]
    UnknownOutput { model: String, name: String, outputs: Outputs },
    #[error(
        "the outputs would take {}, more than this server's limit of {}, which is half of its queue_memory",
        ByteSize(*.bytes as u64),
        ByteSize(*.limit as u64)
    )]
    LargeOutputs { bytes: usize, limit: usize },
    #[error("the binding energy needs a lone {} atom in its ground state, where {error}", element::name(*.number))]
    Isolated { number: u32, error: CardError },
    #[error("model {model:?} failed on this structure: {message}")]
    Raised { model: String, message: String },
    #[error("model {model:?} failed twice on this structure: {reason}")]
    Crashed { model: String, reason: String },
    #[error("model {model:?} is down: {reason}")]
    Down { model: String, reason: String },
    #[error("the structure has {atoms} atoms, more than this server's limit of {limit}")]
    TooManyAtoms { atoms: usize, limit: usize },
    #[error("the structure, of {atoms} atoms, does not fit in the memory that this server has on device {device}")]
    OutOfMemory { atoms: usize, device: String },
    #[error(
        "the structure, of {atoms} atoms, needs more than the {} of memory that this server has for one \
         (with this model, that is fewer than {at_most} atoms)",
        ByteSize(*.bytes as u64)
    )]
    OverMemory { atoms: usize, bytes: usize, at_most: usize },
    #[error("the structure is beyond device {device}: {error}")]
    Beyond { device: String, error: DeviceError },
    #[error("one of this server's devices has failed; try again, or try another server")]
    DeviceLost,
    #[error("the server is still loading its models")]
    Loading,
    #[error("the server is stopping; try again, or try another server")]
    Stopping,
    #[error("the server is overloaded: this client's share of its {0} is full; try again later")]
    Overloaded(&'static str),
    #[error("the server is overloaded: the request would wait about {0:.1?}, too long for its deadline")]
    TooLate(Duration),
    #[error("this client is over its quota of {rate} atoms a second: it would wait {wait:.1?}, past its deadline")]
    OverQuota { rate: u64, wait: Duration },
    #[error("the deadline passed before the result was ready")]
    Deadline,
    #[error("a message took more than {0:?} to arrive")]
    SlowMessage(Duration),
    #[error("this call takes one message, and was sent more")]
    SecondMessage,
    #[error("this server needs a token, and none was sent")]
    NoToken,
    #[error("the token is not one of this server's")]
    WrongToken,
    #[error("the result of model {0:?} for this structure is not finite; look for atoms that are too close")]
    NotFinite(String),
    #[error("model {0:?} failed on this structure, which is a fault in mlipd; the server's log has the details")]
    Fault(String),
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(transparent)]
    Step(#[from] Failure),
    #[error(
        "the simulation's {what} would take {}, more than the {} that this server's {setting} leaves; \
         of the optimisers, fire needs the least and bfgs the most",
        ByteSize(*.bytes as u64),
        ByteSize(*.limit as u64)
    )]
    LargeSimulation { what: &'static str, bytes: usize, limit: usize, setting: &'static str },
    #[error(
        "the checkpoint is of a simulation with another first structure, head, terms or point charges; \
         resume with what that one started with"
    )]
    OtherSystem,
    #[error("the checkpoint was made with another model, whose {what} was {then:?} and not {now:?}")]
    OtherModel { what: &'static str, then: String, now: String },
    #[error("the id {0} is that of a simulation that has not ended")]
    SameSimulation(u64),
    #[error("the simulation was cancelled")]
    Cancelled,
    #[error("the simulation has failed, which is a fault in mlipd; the server's log has the details")]
    SimulationFault,
}

impl RequestError {
    pub(crate) fn code(&self) -> Code {
        use RequestError::*;
        match self {
            Message(_) | Card(_) | MissingModel { .. } | NoTerm(_) | UnknownOutput { .. } | NotFinite(_) => {
                Code::InvalidArgument
            }
            Term(TermError::Invalid(_)) | SecondMessage | Isolated { .. } | Raised { .. } => Code::InvalidArgument,
            Setup(_) | Step(_) | OtherSystem | SameSimulation(_) => Code::InvalidArgument,
            Neighbours(error) | Term(TermError::Neighbours(error)) => match error {
                NeighbourError::Coincident { .. } => Code::InvalidArgument,
                NeighbourError::TooDense { .. } | NeighbourError::TooManyEdges { .. } => Code::ResourceExhausted,
            },
            TooManyAtoms { .. }
            | Term(TermError::TooLarge(_))
            | OutOfMemory { .. }
            | OverMemory { .. }
            | Beyond { .. }
            | OverQuota { .. }
            | LargeSimulation { .. }
            | LargeOutputs { .. } => Code::ResourceExhausted,
            UnknownModel { .. } => Code::NotFound,
            ModelChanged { .. } | OtherModel { .. } => Code::FailedPrecondition,
            Cancelled => Code::Cancelled,
            Loading | Stopping | Overloaded(_) | TooLate(_) | SlowMessage(_) | DeviceLost | Down { .. } => {
                Code::Unavailable
            }
            Deadline => Code::DeadlineExceeded,
            NoToken | WrongToken => Code::Unauthenticated,
            Fault(_) | SimulationFault | Crashed { .. } => Code::Internal,
        }
    }
}

impl From<RequestError> for Status {
    fn from(error: RequestError) -> Self {
        let message = error.to_string();
        let end = (0..=MAX_MESSAGE_BYTES).rfind(|&end| message.is_char_boundary(end)).unwrap_or(0);
        Self::new(error.code(), &message[..end])
    }
}

impl From<RequestError> for v1::Status {
    fn from(error: RequestError) -> Self {
        let status = Status::from(error);
        Self { code: status.code().into(), message: status.message().into() }
    }
}

/// The start of a name that a client sent, short enough to repeat in a message.
pub(crate) fn excerpt(name: &str) -> String {
    name.chars().take(100).collect()
}

/// Why a model cannot be served.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LoadError {
    #[error("cannot load the model {origin}: {error}")]
    Source { origin: String, error: SourceError },
    #[error("two models are named {0:?}; give one another name, as NAME=SOURCE")]
    SameName(String),
    #[error("the name {NO_MODEL:?} stands for no model and no terms; give this one another, as NAME=SOURCE")]
    ReservedName,
    #[error("cannot serve {model:?} with its terms: {error}")]
    Terms { model: String, error: TermError },
    #[error("cannot load the embedding {}: {reason}", .path.display())]
    Embedding { path: PathBuf, reason: String },
    #[error("cannot start the model {model:?}: {error}")]
    Python { model: String, error: mlipd_worker::StartError },
    #[error("the members of {model:?} make no committee: {reason}")]
    Committee { model: String, reason: &'static str },
    #[error("cannot use device {address}: {error}")]
    Open { address: Address, error: OpenError },
    #[error("cannot run model {model:?} on device {address}: {error}")]
    Refused { model: String, address: Address, error: gpu::LoadError },
    #[error("device {0} is named twice")]
    SameDevice(Choice),
    #[error("device auto cannot be combined with others")]
    AutoAmongOthers,
    #[error("cannot start a thread: {0}")]
    Thread(std::io::Error),
}
