//! Finding the replicas behind an address, and connecting to them with the caller's credentials.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::future::join_all;
use mlipd_proto::v1::ListModelsRequest;
use mlipd_proto::v1::potential_service_client::PotentialServiceClient;
use mlipd_proto::v1::simulation_service_client::SimulationServiceClient;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Request, Status};

use crate::settings::variable;

/// How long a server may be silent, while connecting or when pinged.
const SILENCE: Duration = Duration::from_secs(10);

/// A connection to one replica.
#[derive(Clone)]
pub struct Client(InterceptedService<Channel, Token>);

impl Client {
    pub fn potentials(self) -> PotentialServiceClient<InterceptedService<Channel, Token>> {
        PotentialServiceClient::new(self.0).max_decoding_message_size(usize::MAX)
    }

    pub fn simulations(self) -> SimulationServiceClient<InterceptedService<Channel, Token>> {
        SimulationServiceClient::new(self.0).max_decoding_message_size(usize::MAX)
    }
}

/// Why a try has failed, from the most telling kind to the least.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failure {
    /// Another would fail too.
    Final(String),
    /// The server says to try again.
    Busy(String),
    /// There was no server, or the connection broke.
    Silent(String),
}

/// By the words of the libraries below, whose types do not come through.
const ADVICE: [(&[&str], &str); 5] = [
    (&["frame with invalid size"], "if the server uses TLS, begin the address with tls://"),
    (&["InvalidContentType"], "the server answers in plain text, so leave out tls://"),
    (&["UnknownIssuer"], "set MLIPD_CA to the file of the server's authority"),
    (&["CertificateRequired", "UnknownCA", "KeyMismatch"], "see MLIPD_CLIENT_CERT and MLIPD_CLIENT_KEY"),
    (&["broken pipe", "onnection reset"], "the server may want tls:// or a certificate, or be at its max_connections"),
];

fn root_cause(error: &(dyn Error + 'static)) -> String {
    let cause = anyhow::Chain::new(error).last().unwrap_or(error).to_string();
    match ADVICE.iter().find(|(signs, _)| signs.iter().any(|sign| cause.contains(sign))) {
        Some((_, advice)) => format!("{cause}; {advice}"),
        None => cause,
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let message = status.message().to_owned();
        match (status.source(), status.code()) {
            (Some(error), _) => Self::Silent(root_cause(error)),
            (None, Code::Unavailable) => Self::Busy(message),
            (None, Code::Unauthenticated) => Self::Final(format!("{message}; see the variable MLIPD_TOKEN")),
            (None, _) => Self::Final(message),
        }
    }
}

#[derive(Clone)]
pub struct Token(Option<AsciiMetadataValue>);

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.0.iter().for_each(|header| _ = request.metadata_mut().insert("authorization", header.clone()));
        Ok(request)
    }
}

impl Token {
    fn from_variable() -> anyhow::Result<Self> {
        let Some(token) = variable("token") else { return Ok(Self(None)) };
        let header = format!("Bearer {}", token.to_string_lossy().trim()).parse::<AsciiMetadataValue>();
        let mut header = header.map_err(|_| anyhow!("MLIPD_TOKEN holds a character that no token has"))?;
        header.set_sensitive(true);
        Ok(Self(Some(header)))
    }
}

fn tls() -> anyhow::Result<ClientTlsConfig> {
    let read = |name| {
        let read = |path| std::fs::read(&path).with_context(|| format!("cannot read {}", Path::new(&path).display()));
        variable(name).map(read).transpose()
    };
    let config = match read("ca")? {
        Some(roots) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(roots)),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    match (read("client_cert")?, read("client_key")?) {
        (Some(chain), Some(key)) => Ok(config.identity(Identity::from_pem(chain, key))),
        (None, None) => Ok(config),
        _ => bail!("set both MLIPD_CLIENT_CERT and MLIPD_CLIENT_KEY, or neither"),
    }
}

pub struct Dialler {
    /// Each is `HOST:PORT`, or the only one `unix:PATH`.
    places: Vec<String>,
    tls: Option<ClientTlsConfig>,
    token: Token,
}

impl Dialler {
    pub fn new(address: &str) -> anyhow::Result<Self> {
        let token = Token::from_variable()?;
        if address.starts_with("unix:") {
            return Ok(Self { places: vec![address.to_owned()], tls: None, token });
        }
        let places = address.split(',').map(|place| place.trim().trim_start_matches("tls://").to_owned());
        let (places, secure): (Vec<_>, _) = (places.collect(), address.contains("tls://"));
        ensure!(
            places.iter().all(|place| place.contains(':') && !place.contains('/')),
            "{address:?} is no address; give HOST:PORT, tls://HOST:PORT or unix:PATH"
        );
        Ok(Self { places, tls: secure.then(tls).transpose()?, token })
    }

    /// Clients of all that answer: at least one.
    pub async fn dial(&self) -> Result<Vec<Client>, Failure> {
        let (mut endpoints, mut failures) = (Vec::new(), Vec::new());
        for place in &self.places {
            match self.endpoints(place).await {
                Ok(found) => endpoints.extend(found),
                Err(error) => failures.push(Failure::Silent(root_cause(&*error))),
            }
        }
        let mut clients = Vec::new();
        for result in join_all(endpoints.into_iter().map(|one| tokio::time::timeout(SILENCE, self.greet(one)))).await {
            match result.unwrap_or_else(|_| Err(Failure::Silent(format!("no answer in {SILENCE:?}")))) {
                Ok(client) => clients.push(client),
                Err(failure) => failures.push(failure),
            }
        }
        if clients.is_empty() {
            return Err(failures.into_iter().min().unwrap_or(Failure::Silent("the name has no address".into())));
        }
        Ok(clients)
    }

    async fn endpoints(&self, place: &str) -> anyhow::Result<Vec<Endpoint>> {
        if place.starts_with("unix:") {
            return Ok(vec![Endpoint::from_shared(place.to_owned())?]);
        }
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let host = place.rsplit_once(':').map_or(place, |(host, _)| host).trim_matches(['[', ']']);
        let endpoint = |found| {
            let endpoint = Endpoint::from_shared(format!("{scheme}://{found}"))?;
            let endpoint = endpoint.origin(format!("{scheme}://{place}").parse()?);
            Ok(match &self.tls {
                Some(tls) => endpoint.tls_config(tls.clone().domain_name(host))?,
                None => endpoint,
            })
        };
        tokio::net::lookup_host(place).await?.map(endpoint).collect()
    }

    async fn greet(&self, endpoint: Endpoint) -> Result<Client, Failure> {
        let channel = endpoint.http2_keep_alive_interval(SILENCE).keep_alive_timeout(SILENCE).connect().await;
        let channel = channel.map_err(|error| Failure::Silent(root_cause(&error)))?;
        let client = Client(InterceptedService::new(channel, self.token.clone()));
        client.clone().potentials().list_models(ListModelsRequest {}).await?;
        Ok(client)
    }
}
