//! OpenTelemetry: a span for each request, within the caller's trace.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::time::Duration;

use hyper::HeaderMap;
use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{Span as _, SpanKind, Tracer, TracerProvider};
use opentelemetry_otlp::{ExporterBuildError, SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider, Span};

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

/// The export of this process's spans. Spans that a collector does not take are dropped, and hold up no request.
pub struct Traces(SdkTracerProvider);

impl Traces {
    /// Sends them to an OTLP/gRPC collector, through the current tokio runtime.
    pub fn start(endpoint: &str) -> Result<Self, ExporterBuildError> {
        let exporter = SpanExporter::builder().with_tonic().with_endpoint(endpoint).build()?;
        let name = std::env::var("OTEL_SERVICE_NAME").unwrap_or("mlipd".into());
        let resource = Resource::builder().with_service_name(name).build();
        let provider = SdkTracerProvider::builder().with_resource(resource).with_batch_exporter(exporter).build();
        TRACER.get_or_init(|| provider.tracer("mlipd"));
        Ok(Self(provider))
    }

    /// Sends the last ones.
    pub async fn finish(self) {
        drop(tokio::task::spawn_blocking(move || self.0.shutdown_with_timeout(Duration::from_secs(2))).await);
    }
}

/// The caller's span, from W3C headers.
pub(crate) fn parent(headers: &HeaderMap) -> Context {
    if TRACER.get().is_none() {
        return Context::new();
    }
    let text = |name: &str| Some((name.to_owned(), headers.get(name)?.to_str().ok()?.to_owned()));
    let carrier: HashMap<_, _> = ["traceparent", "tracestate"].into_iter().filter_map(text).collect();
    TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier)
}

/// None unless it is sampled.
pub(super) fn span(parent: &Context) -> Option<Span> {
    let tracer = TRACER.get()?;
    let span = tracer.span_builder("mlipd.evaluate").with_kind(SpanKind::Server).start_with_context(tracer, parent);
    Some(span).filter(Span::is_recording)
}
