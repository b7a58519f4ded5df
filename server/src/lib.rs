//! The gRPC services, and the [`InferenceBatcher`] that merges their requests into batches.

mod access;
mod batcher;
mod budget;
mod caller;
mod devices;
mod error;
mod evaluation;
mod memory;
mod models;
mod outputs;
mod page;
mod quota;
mod simulation;
mod stamp;
mod stream;
mod telemetry;
mod terms;
mod transport;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use access::{AccessError, AccessFiles};
pub use batcher::{InferenceBatcher, Lane, Limits, Pace, Question, Room, Size, Worker};
pub use caller::{Caller, Party};
pub use devices::{Choice, Devices, Execution};
pub use error::{LoadError, RequestError};
pub use memory::Memory;
pub use models::{Models, NO_MODEL, Origin, Wanted};
pub use stamp::Stamp;
pub use telemetry::{Traces, record_reload};
pub use terms::{Addition, EmbeddingFile, Embeddings, Interaction};
pub use transport::{Capacity, ListenError, Listener, Phase, Server};

/// No code here leaves shared state half changed when it panics.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
