//! What came back, and how soon.

use std::collections::BTreeMap;
use std::time::Duration;

use allot_api::v1::{AllocateResponse, Failure};
use allot_protocol::name_of;
use anyhow::Result;
use hdrhistogram::Histogram;
use serde_json::json;

use crate::connect::Global;
use crate::output::{self, count};

const PERCENTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)];

pub struct Tally {
    /// Of the queries that were answered, in microseconds.
    latency: Histogram<u64>,
    filled: u64,
    partial: u64,
    /// By reason. `not-sent` is for queries that fell due while too many were under way.
    pub failed: BTreeMap<String, u64>,
    pub clicks: u64,
    pub time: Duration,
}

impl Tally {
    pub fn new() -> Self {
        let latency = Histogram::new(3).expect("three digits are a valid precision");
        Self {
            latency,
            filled: 0,
            partial: 0,
            failed: BTreeMap::new(),
            clicks: 0,
            time: Duration::ZERO,
        }
    }

    pub fn add(&mut self, result: &Result<AllocateResponse, Failure>, latency: Duration) {
        match result {
            Ok(answer) => {
                self.latency += latency.as_micros() as u64;
                self.filled += u64::from(!answer.placements.is_empty());
                self.partial += u64::from(answer.partial);
            }
            Err(failure) => *self.failed.entry(name_of(failure.reason())).or_default() += 1,
        }
    }

    pub fn print(&self, global: &Global) -> Result<()> {
        let answered = self.latency.len();
        let rate = (answered as f64 / self.time.as_secs_f64()) as u64;
        let latency =
            PERCENTILES.map(|(name, share)| (name, self.latency.value_at_quantile(share)));
        if self.filled * 10 < answered * 9 {
            output::warn(
                "under 90% of the queries got an ad, so this rate flatters; raise the budgets",
            );
        }
        if global.json {
            return output::json(json!({
                "answered": answered, "filled": self.filled, "partial": self.partial,
                "failed": self.failed, "clicks": self.clicks, "seconds": self.time.as_secs_f64(),
                "queries_per_second": rate, "latency_micros": BTreeMap::from(latency),
            }));
        }
        let list =
            |items: Vec<String>| if items.is_empty() { "0".into() } else { items.join(", ") };
        let failed =
            self.failed.iter().map(|(reason, failed)| format!("{} {reason}", count(*failed)));
        let latency = latency.map(|(name, micros)| format!("{name} {:.2}", micros as f64 / 1000.0));
        output::line(output::fields([
            ("answered", count(answered)),
            ("filled", count(self.filled)),
            ("partial", count(self.partial)),
            ("failed", list(failed.collect())),
            ("clicks", count(self.clicks)),
            ("answers a second", count(rate)),
            ("latency in ms", list(latency.into())),
        ]))
    }
}
