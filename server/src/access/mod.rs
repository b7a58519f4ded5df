//! Who may call: bearer tokens and TLS.

mod tls;
mod tokens;

use std::path::{Path, PathBuf};

use tokio_rustls::TlsAcceptor;

pub(crate) use self::tls::peer_name;
pub(crate) use self::tokens::Tokens;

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

/// What the files held.
#[derive(Default)]
pub struct Keys {
    pub(crate) tokens: Option<Tokens>,
    pub(crate) tls: Option<TlsAcceptor>,
}

impl AccessFiles {
    /// Reads them all.
    pub fn read(&self) -> Result<Keys, AccessError> {
        let tls = self.identity.as_ref().map(|identity| tls::acceptor(identity, self.client_ca.as_deref()));
        Ok(Keys { tokens: self.tokens.as_deref().map(Tokens::read).transpose()?, tls: tls.transpose()? })
    }

    /// Each one that is set.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.tokens.iter().chain(self.identity.iter().flatten()).chain(&self.client_ca)
    }
}
