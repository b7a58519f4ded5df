//! What is served over plain HTTP: the metrics and the status page.

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use hyper::{Method, Response, StatusCode};
use mlipd_atoms::element;
use serde_json::json;
use tonic::body::Body;

use crate::Server;
use crate::models::listed;
use crate::telemetry::METRICS;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

pub(crate) fn answer(server: &Server, method: &Method, path: &str) -> Response<Body> {
    let (status, kind, content): (_, _, Bytes) = match path {
        _ if ![Method::GET, Method::HEAD].contains(method) => {
            (StatusCode::METHOD_NOT_ALLOWED, "text/plain", "the pages are read-only\n".into())
        }
        "/" => (StatusCode::OK, "text/html", include_str!("index.html").into()),
        "/status.css" => (StatusCode::OK, "text/css", include_str!("status.css").into()),
        "/status.js" => (StatusCode::OK, "text/javascript", include_str!("status.js").into()),
        "/status.json" => (StatusCode::OK, "application/json", status(server).to_string().into()),
        "/metrics" => (StatusCode::OK, "text/plain; version=0.0.4", metrics(server).into()),
        _ => (StatusCode::NOT_FOUND, "text/plain", "there is no such page; see / and /metrics\n".into()),
    };
    let response = (Response::builder().status(status))
        .header(CONTENT_TYPE, format!("{kind}; charset=utf-8"))
        .header(ALLOW, "GET, HEAD")
        .header(CACHE_CONTROL, "no-store")
        .header(CONTENT_SECURITY_POLICY, POLICY)
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff");
    let content = if method == Method::HEAD { Bytes::new() } else { content };
    response.body(Body::new(Full::new(content))).expect("the headers are valid")
}

fn metrics(server: &Server) -> String {
    let gauges = [
        ("ready", "Whether the server takes new work.", server.is_ready().into()),
        ("connections", "Open connections.", server.connections.held()),
        ("calls", "Calls under way, this one among them.", server.calls.held()),
    ];
    METRICS.render(&server.models, &gauges)
}

/// For the page alone.
fn status(server: &Server) -> serde_json::Value {
    let all = server.models.all();
    let models = listed(&all).iter().map(|model| {
        let card = model.card();
        json!({
            "name": card.name,
            "architecture": card.architecture,
            "elements": card.elements.len(),
            "symbols": element::list(&card.elements),
            "heads": card.heads,
            "precision": card.precision.to_string(),
            "sha256": card.sha256,
            "devices": model.batcher.devices(),
            "waiting": model.backlog().requests,
        })
    });
    let [atoms, structures, batches] = METRICS.totals();
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": server.is_ready(),
        "tokens": server.keys.tokens().is_some(),
        "connections": server.connections.held(),
        "models": models.collect::<Vec<_>>(),
        "atoms": atoms,
        "structures": structures,
        "batches": batches,
    })
}
