//! Spans that are named to their children by a W3C `traceparent`.
//!
//! One round serves many calls, so there is no one current span. Each step of a round makes a span
//! in the trace of every sampled call in it, and a caller sees its whole way in its own trace.

use std::collections::HashMap;
use std::sync::OnceLock;

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{Span as _, SpanKind, Status, Tracer, TracerProvider};
use opentelemetry::{Context, Value};
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

pub(crate) fn install(provider: &SdkTracerProvider) {
    TRACER.get_or_init(|| provider.tracer("allot"));
}

/// A sampled span. It ends when it is dropped.
pub struct Span(Box<opentelemetry_sdk::trace::Span>);

impl Span {
    /// The span of a call that has arrived. `None` if traces are off, or it is not sampled.
    pub fn serve(name: &'static str, traceparent: Option<&str>) -> Option<Self> {
        Self::start(name, SpanKind::Server, traceparent)
    }

    /// The span of a request to another server.
    pub fn call(name: &'static str, traceparent: &str) -> Option<Self> {
        Self::start(name, SpanKind::Client, Some(traceparent))
    }

    fn start(name: &'static str, kind: SpanKind, traceparent: Option<&str>) -> Option<Self> {
        let tracer = TRACER.get()?;
        let header = traceparent.map(|value| ("traceparent".to_owned(), value.to_owned()));
        let headers: HashMap<_, _> = header.into_iter().collect();
        let parent = TraceContextPropagator::new().extract_with_context(&Context::new(), &headers);
        let span = tracer.span_builder(name).with_kind(kind).start_with_context(tracer, &parent);
        span.span_context().is_sampled().then(|| Self(span.into()))
    }

    pub fn traceparent(&self) -> String {
        let context = self.0.span_context();
        format!("00-{}-{}-01", context.trace_id(), context.span_id())
    }

    pub fn set(&mut self, name: &'static str, value: impl Into<Value>) {
        self.0.set_attribute(crate::label(name, value));
    }

    pub fn fail(&mut self, cause: &str) {
        self.0.set_status(Status::error(cause.to_owned()));
    }
}
