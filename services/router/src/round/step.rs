//! One step of a round, in the trace of each sampled call that is in it.

use allot_telemetry::Span;

use crate::call::Part;

/// The spans end when it is dropped.
pub struct Step {
    _spans: Vec<Span>,
    /// What the shards' spans hang from.
    pub traceparents: Vec<String>,
}

impl Step {
    pub fn begin(name: &'static str, parts: &[Part]) -> Self {
        let parents = parts.iter().filter_map(|part| part.call.caller.traceparent.as_deref());
        let mut spans: Vec<_> = parents.filter_map(|parent| Span::call(name, parent)).collect();
        spans.iter_mut().for_each(|span| span.set("allot.round.calls", parts.len() as i64));
        Self { traceparents: spans.iter().map(Span::traceparent).collect(), _spans: spans }
    }
}
