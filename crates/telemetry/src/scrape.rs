//! The Prometheus endpoint.

use axum::http::{StatusCode, header};
use opentelemetry_prometheus::PrometheusExporter;
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;

/// Serves `/metrics` on the current runtime, from the reader that it returns.
pub fn serve(listener: TcpListener) -> Result<PrometheusExporter, Box<dyn std::error::Error>> {
    let registry = Registry::new();
    let reader = opentelemetry_prometheus::exporter().with_registry(registry.clone());
    let reader = reader.without_target_info().scope_info_enabled(false).build()?;
    let page = async move || match TextEncoder::new().encode_to_string(&registry.gather()) {
        Ok(text) => Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    };
    let app = axum::Router::new().route("/metrics", axum::routing::get(page));
    // It was bound on the serving runtime, which a scrape must not wake.
    let listener = TcpListener::from_std(listener.into_std()?)?;
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(reader)
}
