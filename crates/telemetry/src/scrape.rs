//! The Prometheus endpoint.

use std::collections::VecDeque;
use std::time::Duration;

use axum::http::{StatusCode, header};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use opentelemetry_prometheus::PrometheusExporter;
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

/// One more closes the oldest, so a scraper that leaks connections uses up no files and blocks nobody.
const MOST_CONNECTIONS: usize = 16;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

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
    tokio::spawn(accept(listener, app));
    Ok(reader)
}

async fn accept(listener: TcpListener, app: axum::Router) {
    let mut open = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        if open.len() == MOST_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
            oldest.await.ok();
        }
        let service = TowerToHyperService::new(app.clone());
        let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
        open.push_back(tokio::spawn(connection));
    }
}
