//! Takes impressions and clicks to their bidders' shards, which check the tokens and bill.
//!
//! Concurrent calls share one log entry for each shard, so that single events cost it little.

use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::{Event, EventOutcome, EventResult, Failure, ReportEventsRequest};
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{Outcome, command, outcome};
use allot_protocol::{ShardId, Token};
use futures::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use crate::admission::{MOST_CALLS, Units};
use crate::cluster::Cluster;
use crate::deadlines::{Deadlines, LONGEST_SILENCE};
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

/// Starts to batch each shard's reports, and gives the queue of each.
pub fn start(cluster: &Arc<Cluster>) -> Arc<[mpsc::Sender<Report>]> {
    let queue = |shard: ShardId| {
        let ((queue, reports), shared) = (mpsc::channel(MOST_CALLS), Arc::clone(cluster));
        let size = (BATCH, |report: &Report| report.events.len());
        cluster.spawn(batcher::run(reports, size, move |reports| {
            shared.spawn(bill(Arc::clone(&shared), shard, reports))
        }));
        queue
    };
    cluster.links.iter().map(|link| queue(link.shard)).collect()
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
        let Ok(layout) = self.cluster.wait_for_layout(deadline).await else { return Ok(results) };

        let mut by_shard = vec![(Vec::new(), Vec::new()); self.cluster.links.len()];
        for (at, event) in events.into_iter().enumerate() {
            match Token::parse(&event.token) {
                Some(token) => {
                    let (places, events) =
                        &mut by_shard[layout.owner_of_bidder(&token.claims.bidder_id).0];
                    places.push(at);
                    events.push(event);
                }
                None => results[at] = unbilled(EventOutcome::Invalid),
            }
        }
        let traceparent = &traceparent;
        let billing =
            by_shard.into_iter().zip(&*self.reports).map(async |((places, events), queue)| {
                let (mut events, mut billed) = (events.into_iter(), Vec::new());
                while events.len() > 0 {
                    let (results, reply) = oneshot::channel();
                    let (events, traceparent) =
                        (events.by_ref().take(BATCH).collect(), traceparent.clone());
                    queue.try_send(Report { events, traceparent, deadline, results }).ok();
                    let Ok(Ok(more)) = tokio::time::timeout_at(deadline, reply).await else {
                        break;
                    };
                    billed.extend(more);
                }
                (places, billed)
            });
        for (places, billed) in join_all(billing).await {
            places.into_iter().zip(billed).for_each(|(at, result)| results[at] = result);
        }
        self.rounds.metrics.count_events(&results);
        Ok(results)
    }
}
