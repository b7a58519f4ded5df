//! Who may call: bearer tokens and TLS.

mod tls;
mod tokens;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tokio_rustls::TlsAcceptor;

pub(crate) use self::tls::peer_name;
use self::tokens::Tokens;
use crate::lock;

/// Where the secrets are.
#[derive(Debug, Clone, Default)]
pub struct AccessFiles {
    /// Names, tokens and quotas.
    pub tokens: Option<PathBuf>,
    /// The server's certificate chain and its private key.
    pub identity: Option<[PathBuf; 2]>,
    /// The authorities that a client's certificate must come from.
    pub client_ca: Option<PathBuf>,
}

/// A file of secrets that cannot be used. It never repeats what the file holds.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {problem}", .path.display())]
pub struct AccessError {
    path: PathBuf,
    problem: String,
}

impl AccessError {
    fn new(path: &Path, problem: impl ToString) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }
}

/// What is in force.
#[derive(Default)]
pub(crate) struct Keys {
    tokens: Mutex<Option<Arc<Tokens>>>,
    tls: Mutex<Option<TlsAcceptor>>,
}

impl Keys {
    /// Replaces those that `files` has, and leaves the others.
    pub fn read(&self, files: &AccessFiles) -> Result<(), AccessError> {
        if let Some(path) = &files.tokens {
            let (mut tokens, mut present) = (Tokens::read(path)?, lock(&self.tokens));
            tokens.succeed(present.as_deref());
            *present = Some(Arc::new(tokens));
        }
        if let Some(identity) = &files.identity {
            *lock(&self.tls) = Some(tls::acceptor(identity, files.client_ca.as_deref())?);
        }
        Ok(())
    }

    pub fn tokens(&self) -> Option<Arc<Tokens>> {
        lock(&self.tokens).clone()
    }

    pub fn tls(&self) -> Option<TlsAcceptor> {
        lock(&self.tls).clone()
    }
}

impl AccessFiles {
    /// Each one that is set.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.tokens.iter().chain(self.identity.iter().flatten()).chain(&self.client_ca)
    }
}
