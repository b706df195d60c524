//! Instruments. They do nothing until [`crate::Telemetry`] has started an export.

use opentelemetry::metrics::Meter;
use opentelemetry::{KeyValue, Value, global};

pub type Counter = opentelemetry::metrics::Counter<u64>;
pub type Gauge = opentelemetry::metrics::Gauge<u64>;
pub type Histogram = opentelemetry::metrics::Histogram<f64>;
pub type Label = KeyValue;

const SECONDS: [f64; 15] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    10.0,
];

fn meter() -> Meter {
    global::meter("allot")
}

pub fn counter(name: &'static str, description: &'static str) -> Counter {
    meter().u64_counter(name).with_description(description).build()
}

pub fn gauge(name: &'static str, description: &'static str) -> Gauge {
    meter().u64_gauge(name).with_description(description).build()
}

/// Of times in seconds.
pub fn histogram(name: &'static str, description: &'static str) -> Histogram {
    let meter = meter();
    let histogram = meter.f64_histogram(name).with_description(description);
    histogram.with_unit("s").with_boundaries(SECONDS.into()).build()
}

/// Its value must come from a small, fixed set: never a bidder or a query.
pub fn label(name: &'static str, value: impl Into<Value>) -> Label {
    KeyValue::new(name, value)
}

/// Exports the counts that [`allot_panics`] keeps.
pub(crate) fn observe_panics() {
    let meter = meter();
    let panics = meter
        .u64_observable_counter("allot.panics")
        .with_description("Items that failed by a fault in the program, by kind of work");
    let observed = panics.with_callback(|observer| {
        for work in allot_panics::Work::ALL {
            observer.observe(work.failures(), &[label("work", work.name())]);
        }
    });
    observed.build();
}
