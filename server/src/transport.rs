//! Serving the services on a socket.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, TryStreamExt};
use mlipd_proto::v1::potential_service_server::PotentialServiceServer;
use tokio::net::{TcpListener, TcpStream};
use tonic::body::Body;
use tonic::codegen::http;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Status};
use tonic_health::ServingStatus;
use tower::util::MapResponseLayer;

use crate::Models;
use crate::service::{Service, standard_code};

/// Five million atoms, so that a structure over the limit on atoms is told so and fails alone.
const MAX_MESSAGE_BYTES: usize = 128 << 20;

/// Answers calls until `shutdown`, and then those that have begun.
pub async fn serve(
    listener: TcpListener,
    models: Models,
    shutdown: impl Future<Output = ()>,
) -> Result<(), tonic::transport::Error> {
    let mut healthy = models.healthy.subscribe();
    let potentials =
        PotentialServiceServer::new(Service(Arc::new(models))).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_serving::<PotentialServiceServer<Service>>().await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(mlipd_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let stop_serving = async || {
        reporter.set_not_serving::<PotentialServiceServer<Service>>().await;
        reporter.set_service_status("", ServingStatus::NotServing).await;
    };
    let loss = async {
        if healthy.wait_for(|healthy| !healthy).await.is_ok() {
            stop_serving().await;
        }
        // The other devices go on until the server is replaced.
        std::future::pending::<()>().await;
    };
    let shutdown = async {
        tokio::select! {
            () = shutdown => stop_serving().await,
            () = loss => {}
        }
    };
    Server::builder()
        // Calls beyond hyper's default of 200 on a connection would wait in the client, unseen by the batcher.
        .max_concurrent_streams(4096)
        .layer(MapResponseLayer::new(with_standard_code))
        .add_service(potentials)
        .add_service(health)
        .add_service(reflection().build_v1().expect("the descriptors are valid"))
        .add_service(reflection().build_v1alpha().expect("the descriptors are valid"))
        .serve_with_incoming_shutdown(connections(listener), shutdown)
        .await
}

fn connections(listener: TcpListener) -> impl Stream<Item = io::Result<TcpStream>> {
    // Keep-alives free the connections of hosts that have died.
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true)).with_keepalive(Some(Duration::from_secs(60)));
    incoming.or_else(|error| async {
        // Out of file descriptors, the next attempt would fail at once.
        tracing::warn!("cannot accept a connection: {error}");
        tokio::time::sleep(Duration::from_millis(200)).await;
        Err(error)
    })
}

/// A unary call whose message cannot be read fails before it reaches the service, with its code in a header.
fn with_standard_code(mut response: http::Response<Body>) -> http::Response<Body> {
    if let Some(code) = response.headers_mut().get_mut(Status::GRPC_STATUS) {
        *code = i32::from(standard_code(Code::from_bytes(code.as_bytes()))).into();
    }
    response
}
