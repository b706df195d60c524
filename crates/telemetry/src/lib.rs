//! Logs, traces and metrics. It knows nothing about what they are of.
//!
//! Exports run on threads of their own behind bounded queues, so a dead collector costs telemetry
//! and never serving.

mod logs;
mod metrics;
mod scrape;
mod stderr;
mod throttle;
mod trace;

use std::time::Duration;

use opentelemetry::global;
use opentelemetry_otlp::{MetricExporter, SpanExporter};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tokio::net::TcpListener;

pub use crate::logs::{LogFormat, log_to_stderr};
pub use crate::metrics::{Counter, Gauge, Histogram, Label, counter, gauge, histogram, label};
pub use crate::stderr::write_last_words;
pub use crate::throttle::Throttle;
pub use crate::trace::Span;

/// How long the last export may hold up a server that is stopping.
const LAST_EXPORT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error("cannot set up telemetry from the OTEL_* variables: {0}")]
pub struct Error(String);

fn error(cause: impl ToString) -> Error {
    Error(cause.to_string())
}

/// Exports for as long as it lives.
pub struct Telemetry {
    traces: Option<SdkTracerProvider>,
    metrics: Option<SdkMeterProvider>,
    exports: Option<tokio::runtime::Runtime>,
}

/// Whether the standard variables ask for a signal, such as `TRACES`, over OTLP.
fn is_wanted(signal: &str) -> bool {
    let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    let has_endpoint =
        [format!("OTEL_EXPORTER_OTLP_{signal}_ENDPOINT"), "OTEL_EXPORTER_OTLP_ENDPOINT".into()]
            .iter()
            .any(|name| variable(name).is_some());
    let exporters = variable(&format!("OTEL_{signal}_EXPORTER"));
    variable("OTEL_SDK_DISABLED").is_none_or(|value| !value.eq_ignore_ascii_case("true"))
        && exporters
            .map_or(has_endpoint, |names| names.split(',').any(|name| name.trim() == "otlp"))
}

impl Telemetry {
    /// Call before any instrument is made. Serves Prometheus on `scrapes`, if it is given.
    pub fn start(service: &'static str, scrapes: Option<TcpListener>) -> Result<Self, Error> {
        let mut telemetry = Self { traces: None, metrics: None, exports: None };
        let (wants_traces, wants_metrics) = (is_wanted("TRACES"), is_wanted("METRICS"));
        if !wants_traces && !wants_metrics && scrapes.is_none() {
            return Ok(telemetry);
        }
        let mut exports = tokio::runtime::Builder::new_multi_thread();
        let exports = exports.worker_threads(1).thread_name("telemetry").enable_all().build();
        let exports = telemetry.exports.insert(exports.map_err(error)?).handle().clone();
        let _on_its_thread = exports.enter();
        let resource = resource(service);

        if wants_traces {
            let exporter = SpanExporter::builder().build().map_err(error)?;
            let traces = SdkTracerProvider::builder().with_resource(resource.clone());
            trace::install(telemetry.traces.insert(traces.with_batch_exporter(exporter).build()));
        }
        let mut metrics = SdkMeterProvider::builder().with_resource(resource);
        if wants_metrics {
            metrics =
                metrics.with_periodic_exporter(MetricExporter::builder().build().map_err(error)?);
        }
        if let Some(listener) = scrapes {
            metrics = metrics.with_reader(scrape::serve(listener).map_err(error)?);
        }
        global::set_meter_provider(telemetry.metrics.insert(metrics.build()).clone());
        metrics::observe_panics();
        Ok(telemetry)
    }
}

fn resource(service: &'static str) -> Resource {
    let resource = Resource::builder();
    let name = Resource::builder().build().get(&"service.name".into());
    let is_named = name.is_some_and(|name| !name.as_str().starts_with("unknown_service"));
    if is_named { resource.build() } else { resource.with_service_name(service).build() }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        let Some(exports) = self.exports.take() else { return };
        let (traces, metrics) = (self.traces.take(), self.metrics.take());
        let (done, finished) = std::sync::mpsc::channel::<()>();
        std::thread::spawn(move || {
            traces.map(|traces| traces.shutdown());
            metrics.map(|metrics| metrics.shutdown());
            drop(done);
        });
        finished.recv_timeout(LAST_EXPORT).ok();
        exports.shutdown_background();
    }
}
