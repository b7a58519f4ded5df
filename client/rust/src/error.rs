//! Why there is no result.

use tonic::Code;

/// A failure, whose message names the cause.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What a caller can tell failures by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The address or the credentials are malformed, or their files cannot be read.
    Settings,
    /// The structure is malformed, or the server lacks the model, an element, the head or an output.
    InvalidRequest,
    /// The structure is over a limit or a quota.
    Limit,
    /// The token is missing or wrong.
    Authentication,
    /// The model that gave the earlier results is gone.
    ModelChanged,
    /// No server has answered for as long as the client's patience lasts. It is worth trying later.
    Unavailable,
    /// A fault in the server, or the structure has crashed a Python model.
    Server,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn of_server(code: Code, message: &str) -> Self {
        let kind = match code {
            Code::InvalidArgument | Code::NotFound => ErrorKind::InvalidRequest,
            Code::ResourceExhausted | Code::OutOfRange => ErrorKind::Limit,
            Code::Unauthenticated | Code::PermissionDenied => ErrorKind::Authentication,
            Code::FailedPrecondition => ErrorKind::ModelChanged,
            Code::Unavailable | Code::DeadlineExceeded => ErrorKind::Unavailable,
            _ => ErrorKind::Server,
        };
        let advice = if kind == ErrorKind::Authentication { "; see the variable MLIPD_TOKEN" } else { "" };
        Self::new(kind, format!("{message}{advice}"))
    }

    /// Its kind.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
