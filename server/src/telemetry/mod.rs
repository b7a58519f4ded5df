//! What the server tells of itself: metrics and traces.

mod metrics;
mod observation;
mod traces;

pub use self::metrics::record_reload;
pub(crate) use self::metrics::{BatchMetrics, METRICS, Refusal};
pub(crate) use self::observation::Observation;
pub use self::traces::Traces;
pub(crate) use self::traces::parent;
