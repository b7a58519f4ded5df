//! The services of `mlipd.v1`.

use std::sync::Arc;
use std::task::Poll;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use mlipd_proto::v1::potential_service_server::PotentialService;
use mlipd_proto::v1::simulation_service_server::SimulationService;
use mlipd_proto::v1::{
    EvaluateRequest, EvaluateResponse, EvaluateStreamRequest, EvaluateStreamResponse, ListModelsRequest,
    ListModelsResponse, SimulateRequest, SimulateResponse,
};
use tonic::{Code, Request, Response, Status, Streaming};

use super::Server;
use crate::{Caller, RequestError};

pub(super) struct Service(pub Arc<Server>);

/// tonic reports a message over the size limit as `OUT_OF_RANGE`, where gRPC specifies `RESOURCE_EXHAUSTED`.
pub(super) fn standard_code(code: Code) -> Code {
    if code == Code::OutOfRange { Code::ResourceExhausted } else { code }
}

fn standard_status(status: Status) -> Status {
    Status::new(standard_code(status.code()), status.message())
}

fn open<T>(mut request: Request<T>) -> (Caller, T) {
    (request.extensions_mut().remove().expect("the routes have named the caller"), request.into_inner())
}

#[tonic::async_trait]
impl PotentialService for Service {
    type EvaluateStreamStream = BoxStream<'static, Result<EvaluateStreamResponse, Status>>;

    async fn evaluate(&self, request: Request<EvaluateRequest>) -> Result<Response<EvaluateResponse>, Status> {
        let (caller, request) = open(request);
        Ok(Response::new(self.0.models.evaluate(&caller, request).await?))
    }

    async fn evaluate_stream(
        &self,
        request: Request<Streaming<EvaluateStreamRequest>>,
    ) -> Result<Response<Self::EvaluateStreamStream>, Status> {
        let ((caller, requests), mut draining) = (open(request), self.0.draining().boxed());
        let mut requests = requests.map_err(standard_status);
        // Nothing is read after an error.
        let requests = stream::poll_fn(move |context| match draining.poll_unpin(context) {
            Poll::Ready(()) => Poll::Ready(Some(Err(RequestError::Stopping.into()))),
            Poll::Pending => requests.poll_next_unpin(context),
        });
        Ok(Response::new(self.0.models.clone().evaluate_stream(caller, requests).boxed()))
    }

    async fn list_models(&self, _: Request<ListModelsRequest>) -> Result<Response<ListModelsResponse>, Status> {
        let models: Vec<_> = self.0.models.cards().iter().map(Into::into).collect();
        if models.is_empty() {
            return Err(RequestError::Loading.into());
        }
        Ok(Response::new(ListModelsResponse { models }))
    }
}

#[tonic::async_trait]
impl SimulationService for Service {
    type SimulateStream = BoxStream<'static, Result<SimulateResponse, Status>>;

    async fn simulate(
        &self,
        request: Request<Streaming<SimulateRequest>>,
    ) -> Result<Response<Self::SimulateStream>, Status> {
        let ((caller, requests), Self(server)) = (open(request), self);
        let (requests, limit) = (requests.map_err(standard_status), server.capacity.message);
        Ok(Response::new(server.models.clone().simulate(caller, requests, server.draining(), limit).boxed()))
    }
}
