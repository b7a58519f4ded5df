//! `mlipd.v1.PotentialService`.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use mlipd_proto::v1::potential_service_server::PotentialService;
use mlipd_proto::v1::{
    EvaluateRequest, EvaluateResponse, EvaluateStreamRequest, EvaluateStreamResponse, ListModelsRequest,
    ListModelsResponse,
};
use tonic::{Code, Request, Response, Status, Streaming};

use crate::Models;

pub(crate) struct Service(pub Arc<Models>);

/// tonic reports a message over the size limit as `OUT_OF_RANGE`, where gRPC specifies `RESOURCE_EXHAUSTED`.
pub(crate) fn standard_code(code: Code) -> Code {
    if code == Code::OutOfRange { Code::ResourceExhausted } else { code }
}

#[tonic::async_trait]
impl PotentialService for Service {
    type EvaluateStreamStream = BoxStream<'static, Result<EvaluateStreamResponse, Status>>;

    async fn evaluate(&self, request: Request<EvaluateRequest>) -> Result<Response<EvaluateResponse>, Status> {
        Ok(Response::new(self.0.evaluate(request.into_inner()).await?))
    }

    async fn evaluate_stream(
        &self,
        request: Request<Streaming<EvaluateStreamRequest>>,
    ) -> Result<Response<Self::EvaluateStreamStream>, Status> {
        let requests =
            request.into_inner().map_err(|status| Status::new(standard_code(status.code()), status.message()));
        Ok(Response::new(self.0.clone().evaluate_stream(requests).boxed()))
    }

    async fn list_models(&self, _: Request<ListModelsRequest>) -> Result<Response<ListModelsResponse>, Status> {
        Ok(Response::new(ListModelsResponse { models: self.0.cards().map(Into::into).collect() }))
    }
}
