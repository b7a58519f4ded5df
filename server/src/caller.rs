//! Who a request is from.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crate::RequestError;
use crate::quota::Quota;

/// The two levels at which everything is shared out: first among clients, and then among each one's flows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Party {
    /// A token, a certificate or an address.
    pub client: u64,
    /// A stream, or the unary calls of a connection.
    pub flow: u64,
}

impl Party {
    /// A new flow of the client with that identity.
    pub fn new(identity: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        identity.hash(&mut hasher);
        Self { client: hasher.finish(), flow: 0 }.another_flow()
    }

    /// A new flow of the same client.
    pub fn another_flow(self) -> Self {
        static FLOWS: AtomicU64 = AtomicU64::new(0);
        Self { flow: FLOWS.fetch_add(1, Relaxed), ..self }
    }
}

/// What all of a client's calls have in common.
#[derive(Debug)]
pub(crate) struct Client {
    pub name: String,
    pub quota: Quota,
    /// Its token is no longer in the file.
    pub revoked: AtomicBool,
}

impl Client {
    pub fn new(name: &str) -> Arc<Self> {
        Arc::new(Self { name: name.to_owned(), quota: Quota::default(), revoked: false.into() })
    }

    pub fn anonymous() -> Arc<Self> {
        Self::new("anonymous")
    }

    pub fn check(&self) -> Result<(), RequestError> {
        if self.revoked.load(Relaxed) { Err(RequestError::WrongToken) } else { Ok(()) }
    }
}

/// The circumstances of a call. The default is a caller in this process.
#[derive(Debug, Clone)]
pub struct Caller {
    pub(crate) client: Arc<Client>,
    pub(crate) party: Party,
    pub(crate) deadline: Option<Instant>,
    /// The span that its requests' spans belong to, unless they are to have none.
    pub(crate) trace: Option<opentelemetry::Context>,
}

impl Default for Caller {
    fn default() -> Self {
        Self { client: Client::anonymous(), party: Party::new(()), deadline: None, trace: None }
    }
}
