//! The gRPC services, and the [`InferenceBatcher`] that merges their requests into batches.

mod batcher;
mod error;
mod models;
mod service;
mod stream;
mod transport;

pub use batcher::{InferenceBatcher, Limits};
pub use error::{LoadError, RequestError};
pub use models::{Execution, Models};
pub use transport::serve;
