//! The standard health service.

use mlipd_proto::v1::potential_service_server::SERVICE_NAME;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::Server;

/// Anyone may call it, so it takes no more than a name.
const MAX_MESSAGE_BYTES: usize = 1024;

/// The service, and the endless task that keeps it current.
pub(super) async fn service(server: &Server) -> (Routes, impl Future<Output = ()>) {
    let (reporter, service) = tonic_health::server::health_reporter();
    let (mut phase, mut healthy) = (server.phase.subscribe(), server.models.healthy.subscribe());
    report(server, &reporter).await;
    let reporting = async move {
        loop {
            tokio::select! {
                _ = phase.changed() => {}
                _ = healthy.changed() => {}
            }
            report(server, &reporter).await;
        }
    };
    (Routes::new(service.max_decoding_message_size(MAX_MESSAGE_BYTES)).prepare(), reporting)
}

/// After a GPU is lost the other devices go on, until the server is replaced.
async fn report(server: &Server, reporter: &HealthReporter) {
    let (ready, alive) = (server.is_ready(), *server.models.healthy.borrow());
    for (name, serving) in [("", ready), (SERVICE_NAME, ready), ("liveness", alive)] {
        reporter
            .set_service_status(name, if serving { ServingStatus::Serving } else { ServingStatus::NotServing })
            .await;
    }
}
