//! What every call passes on its way to a service or a page.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, ready};
use futures_util::{FutureExt, TryFutureExt};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue, WWW_AUTHENTICATE};
use hyper::{HeaderMap, Request, Response, StatusCode};
use mlipd_proto::v1::potential_service_server::PotentialServiceServer;
use mlipd_proto::v1::simulation_service_server::SimulationServiceServer;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::connection::Peer;
use super::service::{Service, standard_code};
use super::{Server, body};
use crate::telemetry::{self, METRICS, Refusal};
use crate::{Caller, Party, RequestError, page};

pub(super) struct Routes {
    pub server: Arc<Server>,
    health: tonic::service::Routes,
    services: tonic::service::Routes,
}

type Answer = BoxFuture<'static, Response<Body>>;

impl Routes {
    pub fn new(server: Arc<Server>, health: tonic::service::Routes) -> Self {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(mlipd_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let potentials = PotentialServiceServer::new(Service(server.clone()));
        let simulations = SimulationServiceServer::new(Service(server.clone()));
        let services = tonic::service::Routes::new(potentials.max_decoding_message_size(server.capacity.message))
            .add_service(simulations.max_decoding_message_size(server.capacity.message))
            .add_service(reflection().build_v1().expect("the descriptors are valid"))
            .add_service(reflection().build_v1alpha().expect("the descriptors are valid"));
        Self { server, health, services: services.prepare() }
    }

    pub fn answer(&self, peer: &Peer, request: Request<Incoming>) -> Answer {
        let kind = request.headers().get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        let is_grpc = kind.starts_with(b"application/grpc");
        let answer = match request.uri().path().starts_with("/grpc.health.v1.Health/") {
            true => self.health(peer, request),
            false if peer.health_only => Err(Status::unimplemented("this port serves gRPC health alone")),
            false => self.guarded(peer, request, is_grpc).map_err(Status::from),
        };
        answer.unwrap_or_else(|status| ready(if is_grpc { status.into_http() } else { refusal(&status) }).boxed())
    }

    fn health(&self, peer: &Peer, request: Request<Incoming>) -> Result<Answer, Status> {
        let permit = peer.health_calls.clone().try_acquire_owned();
        let permit = permit.map_err(|_| RequestError::Overloaded("health calls"))?;
        Ok(call(&self.health, request.map(Body::new)).map(|response| body::keeping(response, permit, None)).boxed())
    }

    fn guarded(&self, peer: &Peer, mut request: Request<Incoming>, is_grpc: bool) -> Result<Answer, RequestError> {
        let caller = self.caller(peer, request.headers()).inspect_err(|_| METRICS.refuse(Refusal::Unauthenticated))?;
        let Server { calls, models, .. } = &*self.server;
        let is_stream = ["/EvaluateStream", "/Simulate"].iter().any(|method| request.uri().path().ends_with(method));
        let party = if is_stream { caller.party.another_flow() } else { caller.party };
        let share = calls.try_take(party.another_flow(), 1).ok_or(RequestError::Overloaded("calls"));
        let under_way = (share.inspect_err(|_| METRICS.refuse(Refusal::Calls))?, peer.calls.token());
        let response = if is_grpc {
            request.extensions_mut().insert(Caller { party, ..caller });
            call(&self.services, request.map(|body| body::metered(body, self.server.clone(), party, is_stream)))
        } else {
            ready(page::answer(&self.server, request.method(), request.uri().path())).boxed()
        };
        let account = Some((models.held.clone(), party));
        Ok(response.map(|response| body::keeping(response, under_way, account)).boxed())
    }

    fn caller(&self, peer: &Peer, headers: &HeaderMap) -> Result<Caller, RequestError> {
        let (client, party) = match self.server.keys.tokens() {
            None => (peer.client.clone(), peer.party),
            Some(tokens) => {
                let client = tokens.client(headers.get(AUTHORIZATION))?;
                let party = Party { flow: peer.party.flow, ..Party::new(("token", &client.name)) };
                (client, party)
            }
        };
        let deadline = headers.get("grpc-timeout").and_then(|value| Instant::now().checked_add(timeout(value)?));
        Ok(Caller { client, party, deadline, trace: Some(telemetry::parent(headers)) })
    }
}

fn call(routes: &tonic::service::Routes, request: Request<Body>) -> Answer {
    routes.clone().oneshot(request).map_ok_or_else(|never| match never {}, with_standard_code).boxed()
}

/// A unary call whose message cannot be read fails before it reaches the service, with its code in a header.
fn with_standard_code(mut response: Response<Body>) -> Response<Body> {
    if let Some(code) = response.headers_mut().get_mut(Status::GRPC_STATUS) {
        *code = i32::from(standard_code(Code::from_bytes(code.as_bytes()))).into();
    }
    response
}

/// For a caller that does not speak gRPC.
fn refusal(status: &Status) -> Response<Body> {
    let response = Response::builder().header(CONTENT_TYPE, "text/plain; charset=utf-8");
    let response = match status.code() {
        Code::Unauthenticated => {
            response.status(StatusCode::UNAUTHORIZED).header(WWW_AUTHENTICATE, "Basic realm=\"mlipd\"")
        }
        Code::Unimplemented => response.status(StatusCode::NOT_FOUND),
        _ => response.status(StatusCode::SERVICE_UNAVAILABLE),
    };
    response.body(Body::new(Full::from(format!("{}\n", status.message())))).expect("the headers are valid")
}

/// Up to eight digits and a unit, as gRPC's protocol has it.
fn timeout(value: &HeaderValue) -> Option<Duration> {
    let text = value.to_str().ok()?;
    let (count, unit) = text.split_at(text.len().checked_sub(1)?);
    let nanoseconds = match unit {
        "H" => 3_600_000_000_000,
        "M" => 60_000_000_000,
        "S" => 1_000_000_000,
        "m" => 1_000_000,
        "u" => 1000,
        "n" => 1,
        _ => return None,
    };
    Duration::from_nanos(nanoseconds).checked_mul(count.parse().ok()?)
}
