//! Connecting to a server.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use mlipd_proto::v1::ListModelsRequest;
use mlipd_proto::v1::potential_service_client::PotentialServiceClient;
use tonic::transport::{Channel, Endpoint};

/// How long a server may be silent, while connecting or when pinged.
const SILENCE: Duration = Duration::from_secs(10);

pub type Client = PotentialServiceClient<Channel>;

/// A client of the server at `HOST:PORT`, which has answered once.
pub async fn connect(address: &str) -> anyhow::Result<Client> {
    let attempt = async {
        ensure!(!address.contains('/'), "give the address as HOST:PORT");
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?;
        let channel = endpoint.http2_keep_alive_interval(SILENCE).keep_alive_timeout(SILENCE).connect().await?;
        let mut client = Client::new(channel).max_decoding_message_size(usize::MAX);
        client.list_models(ListModelsRequest {}).await.map_err(|status| anyhow!("{}", status.message()))?;
        Ok(client)
    };
    let result = tokio::time::timeout(SILENCE, attempt).await;
    let result = result.unwrap_or_else(|_| Err(anyhow!("no answer in {SILENCE:?}; it may still be loading its models")));
    result.map_err(|error| anyhow!("cannot reach an mlipd server at {address:?}: {}", error.root_cause()))
}
