//! What a router counts. No label is of a bidder or a query.

use std::sync::Mutex;
use std::time::Duration;

use allot_api::v1::{
    AllocateResult, Billing, EventOutcome, EventResult, FailureReason, Traffic, allocate_result,
};
use allot_protocol::pb::RefusalReason;
use allot_protocol::{name_of, values_of};
use allot_telemetry::{Counter, Gauge, Histogram, counter, gauge, histogram, label};

use crate::lock::lock;

pub struct Metrics {
    traffic: Mutex<Traffic>,
    queries: Counter,
    filled: Counter,
    partial: Counter,
    failures: Counter,
    revenue: Counter,
    events: Counter,
    latency: Histogram,
    rounds: Counter,
    split_rounds: Counter,
    refusals: Counter,
    pub queue: Gauge,
    pub shard_up: Gauge,
}

impl Metrics {
    pub fn new() -> Self {
        let metrics = Self {
            traffic: Mutex::default(),
            queries: counter("allot.queries", "Queries answered or failed"),
            filled: counter("allot.queries.filled", "Queries that got an ad"),
            partial: counter("allot.queries.partial", "Answers that were partial"),
            failures: counter("allot.queries.failed", "Queries that failed, by reason"),
            revenue: counter("allot.revenue.micros", "Money billed, on allocation or by an event"),
            events: counter("allot.events", "Impressions, clicks and conversions, by outcome"),
            latency: histogram("allot.call.duration", "From a call's admission to its answer"),
            rounds: counter("allot.rounds", "Rounds that were scored and merged"),
            split_rounds: counter(
                "allot.rounds.split",
                "Rounds whose later queries were scored again",
            ),
            refusals: counter(
                "allot.charges.refused",
                "Slots whose charge a shard refused, by reason",
            ),
            queue: gauge(
                "allot.router.queue.depth",
                "Admitted work, in units of a slot or 256 bytes",
            ),
            shard_up: gauge("allot.shard.up", "1 while the router has a leader that answers"),
        };
        metrics.start_at_zero();
        metrics
    }

    pub fn traffic(&self) -> Traffic {
        *lock(&self.traffic)
    }

    pub fn count_answers(&self, results: &[AllocateResult], time: Duration) {
        let (mut call, mut billed) = (Traffic::default(), 0_u64);
        for result in results.iter().flat_map(|it| &it.result) {
            match result {
                allocate_result::Result::Failure(failure) => {
                    self.count_failures(failure.reason(), 1)
                }
                allocate_result::Result::Response(answer) => {
                    call.queries += 1;
                    call.filled += u64::from(!answer.placements.is_empty());
                    call.partial += u64::from(answer.partial);
                    for placement in &answer.placements {
                        let amount = placement.expected_micros as u64;
                        let is_billed = placement.billing() == Billing::Allocation;
                        call.allocated_micros = call.allocated_micros.saturating_add(amount);
                        billed = billed.saturating_add(if is_billed { amount } else { 0 });
                    }
                }
            }
        }
        self.queries.add(call.queries, &[]);
        self.filled.add(call.filled, &[]);
        self.partial.add(call.partial, &[]);
        self.revenue.add(billed, &[]);
        self.latency.record(time.as_secs_f64(), &[]);
        let mut traffic = lock(&self.traffic);
        traffic.queries += call.queries;
        traffic.filled += call.filled;
        traffic.partial += call.partial;
        traffic.allocated_micros = traffic.allocated_micros.wrapping_add(call.allocated_micros);
    }

    pub fn count_round(&self, is_split: bool) {
        self.rounds.add(1, &[]);
        if is_split {
            self.split_rounds.add(1, &[]);
        }
    }

    pub fn count_refusals(&self, reason: RefusalReason, slots: u64) {
        self.refusals.add(slots, &[label("reason", name_of(reason))]);
    }

    pub fn count_failures(&self, reason: FailureReason, queries: u64) {
        self.queries.add(queries, &[]);
        self.failures.add(queries, &[label("reason", name_of(reason))]);
        let mut traffic = lock(&self.traffic);
        traffic.queries += queries;
        traffic.failed += queries;
    }

    pub fn count_events(&self, results: &[EventResult]) {
        for same in results.chunk_by(|a, b| a.outcome == b.outcome) {
            self.events.add(same.len() as u64, &[label("outcome", name_of(same[0].outcome()))]);
            self.revenue.add(
                same.iter().fold(0, |sum, it| sum.saturating_add(it.billed_micros as u64)),
                &[],
            );
        }
    }

    /// A counter that first appears at 1 shows Prometheus no increase, so alerts need the zeros.
    fn start_at_zero(&self) {
        for counter in
            [&self.queries, &self.filled, &self.partial, &self.revenue, &self.split_rounds]
        {
            counter.add(0, &[]);
        }
        values_of::<FailureReason>().for_each(|it| self.count_failures(it, 0));
        values_of::<RefusalReason>().for_each(|it| self.count_refusals(it, 0));
        values_of::<EventOutcome>()
            .for_each(|it| self.events.add(0, &[label("outcome", name_of(it))]));
    }
}
