//! Takes events to their bidders' shards, which check the tokens and bill.
//!
//! Concurrent calls share one log entry for each shard, so that single events cost it little.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use allot_api::v1::{Event, EventOutcome, EventResult, Failure, ReportEventsRequest};
use allot_panics::{Work, catch};
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Outcome, command, outcome};
use allot_protocol::{PARTITIONS, Partition, ShardId, Token};
use futures::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use crate::admission::{MOST_CALLS, Units};
use crate::cluster::Cluster;
use crate::deadlines::{Deadlines, LONGEST_SILENCE};
use crate::link::RETRY_PAUSE;
use crate::{Caller, Router, batcher};

/// No page waits on an event, so it can sit out a slow election too.
const SILENCE_LIMIT: Duration = LONGEST_SILENCE.saturating_mul(2);
/// The events of one entry. A larger call is cut, so that queries' entries come between its pieces.
const BATCH: usize = 1024;

/// Some of one call's events, for one shard.
pub struct Report {
    events: Vec<Event>,
    traceparent: Option<String>,
    deadline: Instant,
    results: oneshot::Sender<Vec<EventResult>>,
}

/// An event that has no result yet.
#[derive(Clone)]
struct Open {
    /// Its place in its call.
    at: usize,
    bidder_id: String,
    /// Where its bidder is thought to be.
    partition: Partition,
    event: Event,
}

/// By shard. Each is made when it is first needed.
#[derive(Clone)]
pub struct Queues(Arc<[OnceLock<mpsc::Sender<Report>>]>);

impl Queues {
    pub fn new() -> Self {
        Self(vec![OnceLock::new(); PARTITIONS].into())
    }

    fn of(&self, cluster: &Arc<Cluster>, shard: ShardId) -> &mpsc::Sender<Report> {
        self.0[shard.0].get_or_init(|| {
            let ((queue, reports), shared) = (mpsc::channel(MOST_CALLS), Arc::clone(cluster));
            let size = (BATCH, |report: &Report| report.events.len());
            cluster.spawn(batcher::run(reports, size, move |reports| {
                shared.spawn(bill(Arc::clone(&shared), shard, reports))
            }));
            queue
        })
    }
}

async fn bill(cluster: Arc<Cluster>, shard: ShardId, reports: Vec<Report>) {
    let (mut events, mut traceparents, mut callers) = (Vec::new(), Vec::new(), Vec::new());
    let Some(deadline) = reports.iter().map(|report| report.deadline).max() else { return };
    for report in reports {
        callers.push((report.events.len(), report.results));
        events.extend(report.events);
        traceparents.extend(report.traceparent);
    }
    let request = Request::Command(command::Kind::Bill(ReportEventsRequest { events }).into());
    // Not repeated when in doubt: that would report as a duplicate what this call billed.
    let delivery = cluster.link(shard).send_at_most_once(&request, &traceparents);
    let reply = cluster.within(shard, (SILENCE_LIMIT, deadline), delivery).await;
    if let Some(Ok(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Billed(billed)) }))) = reply {
        let mut results = billed.results.into_iter();
        for (count, caller) in callers {
            caller.send(results.by_ref().take(count).collect()).ok();
        }
    }
}

impl Router {
    pub async fn report_events(
        &self,
        events: Vec<Event>,
        caller: impl Into<Caller>,
    ) -> Result<Vec<EventResult>, Failure> {
        let bytes = events.iter().map(|event| event.token.len()).sum();
        let _admission = self.admission.admit(Units::of_items(events.len(), bytes)?)?;
        let Caller { timeout, traceparent } = caller.into();
        let deadline = Deadlines::new(timeout).answer_by;
        let unbilled =
            |outcome: EventOutcome| EventResult { outcome: outcome.into(), billed_micros: 0 };
        let mut results = vec![unbilled(EventOutcome::Retry); events.len()];
        let mut open = Vec::new();
        for (at, event) in events.into_iter().enumerate() {
            // What panics here would panic in the ledger, which stops a replica.
            match catch(Work::Answering, || Token::parse(&event.token)).unwrap_or_default() {
                Some(Token { claims, .. }) => {
                    let partition = Partition::numbered(claims.wallet_partition)
                        .unwrap_or_else(|| Partition::of_bidder(&claims.bidder_id));
                    open.push(Open { at, bidder_id: claims.bidder_id, partition, event })
                }
                None => results[at] = unbilled(EventOutcome::Invalid),
            }
        }
        while !open.is_empty()
            && Instant::now() < deadline
            && let Ok(layout) = self.cluster.wait_for_layout(deadline).await
        {
            let mut by_shard = vec![Vec::new(); layout.shards as usize];
            open.drain(..).for_each(|it| by_shard[layout.owner(it.partition).0].push(it));
            let billing = layout.shard_ids().zip(by_shard).map(async |(shard, own)| {
                // A token may be from before its bidder left the shard that is down.
                if !self.cluster.link(shard).is_up() {
                    return (vec![unbilled(EventOutcome::Retry); own.len()], own);
                }
                let events = own.iter().map(|it| it.event.clone()).collect();
                (self.bill_at(shard, events, &traceparent, deadline).await, own)
            });
            for (billed, own) in join_all(billing).await {
                for (result, event) in billed.into_iter().zip(own) {
                    results[event.at] = result;
                    open.extend((result.outcome() == EventOutcome::Retry).then_some(event));
                }
            }
            if !open.is_empty() {
                self.relocate(&mut open, deadline).await;
            }
        }
        self.rounds.metrics.count_events(&results);
        Ok(results)
    }

    /// Finds out where the bidders of some events are now, and gives up on those that a shard which is
    /// down may have.
    async fn relocate(&self, open: &mut Vec<Open>, deadline: Instant) {
        let ids = open.iter().map(|it| it.bidder_id.as_str());
        let located = self.cluster.locate(ids, (SILENCE_LIMIT, deadline)).await;
        let mut is_news = false;
        open.retain_mut(|event| {
            let found = located.found_partition(&event.bidder_id);
            is_news |= found.is_some_and(|it| std::mem::replace(&mut event.partition, it) != it);
            found.is_some() || located.failure.is_none()
        });
        if !is_news {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// The results end early where the shard does not answer. It says `Retry` to an event whose bidder is
    /// moving or has moved.
    async fn bill_at(
        &self,
        shard: ShardId,
        events: Vec<Event>,
        traceparent: &Option<String>,
        deadline: Instant,
    ) -> Vec<EventResult> {
        let (mut events, mut billed) = (events.into_iter(), Vec::<EventResult>::new());
        while events.len() > 0 {
            let (results, reply) = oneshot::channel();
            let (events, traceparent) =
                (events.by_ref().take(BATCH).collect(), traceparent.clone());
            let report = Report { events, traceparent, deadline, results };
            self.reports.of(&self.cluster, shard).try_send(report).ok();
            let Ok(Ok(more)) = tokio::time::timeout_at(deadline, reply).await else { break };
            billed.extend(more);
        }

        billed
    }
}
