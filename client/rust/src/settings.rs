//! A client's patience and credentials.

use std::path::PathBuf;
use std::time::Duration;

use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::dial::{Dialler, Token};
use crate::replicas::Replicas;
use crate::{Client, Error, ErrorKind};

/// The settings of a [`Client`] that is still to connect.
#[derive(Clone)]
#[must_use]
pub struct Builder {
    address: String,
    patience: Duration,
    token: Option<String>,
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl Builder {
    pub(crate) fn new(address: &str) -> Self {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let [ca, cert, key] =
            ["MLIPD_CA", "MLIPD_CLIENT_CERT", "MLIPD_CLIENT_KEY"].map(|name| variable(name).map(Into::into));
        let token = variable("MLIPD_TOKEN").map(|token| token.to_string_lossy().into_owned());
        Self { address: address.to_owned(), patience: Duration::from_secs(600), token, ca, cert, key }
    }

    /// How long a call keeps trying while the server is loading, overloaded or restarting. The default is 600 s.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// The bearer token. The default is the variable `MLIPD_TOKEN`.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// A PEM file of the authorities to trust. The default is the variable `MLIPD_CA`, or else the system's.
    pub fn ca(self, path: impl Into<PathBuf>) -> Self {
        Self { ca: Some(path.into()), ..self }
    }

    /// PEM files for mutual TLS. The defaults are the variables `MLIPD_CLIENT_CERT` and `MLIPD_CLIENT_KEY`.
    pub fn identity(self, cert: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { cert: Some(cert.into()), key: Some(key.into()), ..self }
    }

    /// It waits for a server that says that it is loading or busy, and fails at once if nothing listens.
    pub async fn connect(self) -> Result<Client, Error> {
        let dialler = self.dialler().map_err(|problem| Error::new(ErrorKind::Settings, problem))?;
        Replicas::connect(self.address, dialler, self.patience).await.map(Client)
    }

    fn dialler(&self) -> Result<Dialler, String> {
        let (address, token) = (&self.address, Token(self.token.as_deref().map(header).transpose()?));
        if address.starts_with("unix:") {
            return Ok(Dialler { places: vec![address.clone()], tls: None, token });
        }
        let places: Vec<_> =
            address.split(',').map(|place| place.trim().trim_start_matches("tls://").to_owned()).collect();
        let has_port = |place: &str| place.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        if !places.iter().all(|place| has_port(place) && !place.contains('/')) {
            return Err(format!("{address:?} is no address; give HOST:PORT, tls://HOST:PORT or unix:PATH"));
        }
        Ok(Dialler { places, tls: address.contains("tls://").then(|| self.tls()).transpose()?, token })
    }

    fn tls(&self) -> Result<ClientTlsConfig, String> {
        let read =
            |path: &PathBuf| std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()));
        let config = match &self.ca {
            Some(roots) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read(roots)?)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        match (&self.cert, &self.key) {
            (Some(chain), Some(key)) => Ok(config.identity(Identity::from_pem(read(chain)?, read(key)?))),
            (None, None) => Ok(config),
            _ => Err("set both MLIPD_CLIENT_CERT and MLIPD_CLIENT_KEY, or neither".into()),
        }
    }
}

fn header(token: &str) -> Result<AsciiMetadataValue, &'static str> {
    let header = format!("Bearer {}", token.trim()).parse::<AsciiMetadataValue>();
    let mut header = header.map_err(|_| "the token, as from MLIPD_TOKEN, holds a character that no token has")?;
    header.set_sensitive(true);
    Ok(header)
}
