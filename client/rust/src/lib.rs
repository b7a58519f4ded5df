//! A client of an mlipd server or its replicas, which rides out their restarts. It runs on tokio.
//!
//! Lengths are in Å and energies in eV. Arrays are flat, and cell vectors are rows. Stress is in the order
//! xx yy zz yz xz xy, and tension is positive.
//!
//! ```no_run
//! use mlipd_client::{Client, v1};
//!
//! # async fn run() -> Result<(), mlipd_client::Error> {
//! let client = Client::connect("127.0.0.1:50051").await?;
//! let positions = vec![0.0, 0.0, 0.0, 0.0, 0.0, 1.1];
//! let nitrogen = v1::Structure { numbers: vec![7, 7], positions, ..Default::default() };
//! let result = client.evaluate(v1::EvaluateRequest { structure: Some(nitrogen), ..Default::default() }).await?;
//! println!("{} eV, {:?} eV/Å", result.energy, result.forces);
//! # Ok(())
//! # }
//! ```
//!
//! Later releases add fields to the messages of [`v1`], so end each with `..Default::default()`.

mod dial;
mod error;
mod evaluations;
mod replicas;
mod settings;
mod simulations;

use std::sync::Arc;

use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
pub use mlipd_proto::v1;

pub use crate::error::{Error, ErrorKind};
pub use crate::evaluations::Answer;
use crate::replicas::Replicas;
pub use crate::settings::Builder;

/// Connections to the replicas behind an address. Its clones share them.
///
/// It stays with the model that first answers under each name. A result from another is an error of the kind
/// [`ErrorKind::ModelChanged`], and a new client takes the new model.
#[derive(Clone)]
pub struct Client(Arc<Replicas>);

impl Client {
    /// Connects with the defaults of [`Builder`].
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::builder(address).connect().await
    }

    /// The address is `HOST:PORT`, `tls://HOST:PORT` or `unix:PATH`. Replicas have commas between them.
    pub fn builder(address: &str) -> Builder {
        Builder::new(address)
    }

    /// The cards of the server's models.
    pub async fn models(&self) -> Result<Vec<v1::ModelCard>, Error> {
        let list = |replica: dial::Replica| async { replica.potentials().list_models(v1::ListModelsRequest {}).await };
        Ok(self.0.call(list).await?.models)
    }

    /// Evaluates one structure. Calls that are under way together share batches, and take turns among the replicas.
    pub async fn evaluate(&self, request: v1::EvaluateRequest) -> Result<v1::EvaluateResponse, Error> {
        let evaluate = |replica: dial::Replica| async { replica.potentials().evaluate(request.clone()).await };
        let response = self.0.call(evaluate).await?;
        self.0.check_model(&request.model, &response.model_sha256, &response.precision)?;
        Ok(response)
    }

    /// Evaluates any number of structures on one replica, reading up to 4,096 ahead.
    ///
    /// Each gets one answer, as soon as it is ready. An error of the stream itself is its last item. Dropping it
    /// withdraws what is under way.
    pub fn evaluate_stream(
        &self,
        requests: impl Stream<Item = v1::EvaluateRequest> + Send + 'static,
    ) -> BoxStream<'static, Result<Answer, Error>> {
        self.0.clone().evaluate(requests.boxed()).boxed()
    }

    /// Runs relaxations and MD on the replicas. The `id` of a response is its simulation's place in the list.
    ///
    /// One whose replica fails goes on from its latest checkpoint, so a frame may come again.
    pub fn simulate(
        &self,
        simulations: Vec<v1::Simulation>,
    ) -> BoxStream<'static, Result<v1::SimulateResponse, Error>> {
        self.0.clone().simulate(simulations).boxed()
    }
}
