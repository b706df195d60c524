//! One step of a round, in the trace of each sampled call that is in it.

use allot_telemetry::Span;

use super::Part;

/// The spans end when it is dropped.
pub struct StepSpans {
    /// One for each part, if its call is sampled.
    pub spans: Vec<Option<Span>>,
    /// What the shards' spans hang from.
    pub traceparents: Vec<String>,
}

impl StepSpans {
    pub fn begin(name: &'static str, parts: &[Part]) -> Self {
        let span_of = |part: &Part| {
            let mut span = Span::call(name, part.call.caller.traceparent.as_deref()?)?;
            span.set("allot.round.calls", parts.len() as i64);
            Some(span)
        };
        let spans: Vec<_> = parts.iter().map(span_of).collect();
        Self { traceparents: spans.iter().flatten().map(Span::traceparent).collect(), spans }
    }
}
