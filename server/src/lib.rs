//! The gRPC services, and the [`InferenceBatcher`] that merges their requests into batches.

mod batcher;
mod devices;
mod error;
mod models;
mod service;
mod stream;
mod transport;

pub use batcher::{InferenceBatcher, Limits, Pace, Worker};
pub use devices::{Choice, Devices, Execution};
pub use error::{LoadError, RequestError};
pub use models::Models;
pub use transport::serve;
