//! Finding the replicas behind an address, and connecting to them with the caller's credentials.

use std::error::Error as Cause;
use std::time::Duration;

use futures_util::future::join_all;
use hyper_util::rt::TokioIo;
use mlipd_proto::Unvectored;
use mlipd_proto::v1::ListModelsRequest;
use mlipd_proto::v1::potential_service_client::PotentialServiceClient;
use mlipd_proto::v1::simulation_service_client::SimulationServiceClient;
use tokio::net::{TcpStream, UnixStream};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, ClientTlsConfig, Endpoint, Uri};
use tonic::{Code, Request, Status};

use crate::Error;

/// How long a server may be silent, while connecting or when pinged.
const SILENCE: Duration = Duration::from_secs(10);

/// A connection to one replica.
#[derive(Clone)]
pub struct Replica(InterceptedService<Channel, Token>);

impl Replica {
    pub fn potentials(self) -> PotentialServiceClient<InterceptedService<Channel, Token>> {
        PotentialServiceClient::new(self.0).max_decoding_message_size(usize::MAX)
    }

    pub fn simulations(self) -> SimulationServiceClient<InterceptedService<Channel, Token>> {
        SimulationServiceClient::new(self.0).max_decoding_message_size(usize::MAX)
    }
}

/// Why a try has failed.
pub enum Failure {
    /// Another would fail too.
    Final(Error),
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

fn root_cause(error: &(dyn Cause + 'static)) -> String {
    let cause = std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error).to_string();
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
            (None, code) => Self::Final(Error::of_server(code, &message)),
        }
    }
}

#[derive(Clone)]
pub struct Token(pub Option<AsciiMetadataValue>);

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.0.iter().for_each(|header| _ = request.metadata_mut().insert("authorization", header.clone()));
        Ok(request)
    }
}

async fn connect(uri: Uri) -> std::io::Result<TokioIo<Unvectored<TcpStream>>> {
    let stream = TcpStream::connect(uri.authority().map_or("", |authority| authority.as_str())).await?;
    stream.set_nodelay(true)?;
    Ok(TokioIo::new(Unvectored(stream)))
}

async fn connect_to_path(path: String) -> std::io::Result<TokioIo<Unvectored<UnixStream>>> {
    Ok(TokioIo::new(Unvectored(UnixStream::connect(path).await?)))
}

pub struct Dialler {
    /// Each is `HOST:PORT`, or the only one `unix:PATH`.
    pub places: Vec<String>,
    pub tls: Option<ClientTlsConfig>,
    pub token: Token,
}

impl Dialler {
    /// All that answer: at least one. Otherwise the most telling failure.
    pub async fn dial(&self) -> Result<Vec<Replica>, Failure> {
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
            let rank = |failure: &Failure| match failure {
                Failure::Final(_) => 0,
                Failure::Busy(_) => 1,
                Failure::Silent(_) => 2,
            };
            return Err(failures
                .into_iter()
                .min_by_key(rank)
                .unwrap_or(Failure::Silent("the name has no address".into())));
        }
        Ok(clients)
    }

    async fn endpoints(&self, place: &str) -> Result<Vec<Endpoint>, Box<dyn Cause + Send + Sync>> {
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

    async fn greet(&self, endpoint: Endpoint) -> Result<Replica, Failure> {
        let endpoint = endpoint.http2_keep_alive_interval(SILENCE).keep_alive_timeout(SILENCE);
        let channel = match self.places[0].strip_prefix("unix:") {
            Some(path) => {
                let path = path.strip_prefix("//").unwrap_or(path).to_owned();
                endpoint.connect_with_connector(tower::service_fn(move |_| connect_to_path(path.clone()))).await
            }
            None => endpoint.connect_with_connector(tower::service_fn(connect)).await,
        };
        let channel = channel.map_err(|error| Failure::Silent(root_cause(&error)))?;
        let client = Replica(InterceptedService::new(channel, self.token.clone()));
        client.clone().potentials().list_models(ListModelsRequest {}).await?;
        Ok(client)
    }
}
