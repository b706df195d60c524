//! Takes impressions and clicks to their bidders' shards, which check the tokens and bill.

use std::time::Duration;

use allot_api::v1::{
    Event, EventOutcome, EventResult, Failure, ReportEventsRequest, ReportEventsResponse,
};
use allot_wire::pb::session_request::Kind as Request;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{Outcome, command, outcome};
use allot_wire::{ShardId, Token};
use futures::future::join_all;

use crate::Router;
use crate::call::{Caller, LONGEST_PATIENCE, Schedule};

/// No page waits on an event, so it can sit out a slow election too.
const PATIENCE: Duration = LONGEST_PATIENCE.saturating_mul(2);

impl Router {
    pub async fn report_events(
        &self,
        events: Vec<Event>,
        caller: impl Into<Caller>,
    ) -> Result<Vec<EventResult>, Failure> {
        let _admission = self.queue.admit(events.len())?;
        let Caller { timeout, traceparent } = caller.into();
        let traceparents = traceparent.as_slice();
        let deadline = Schedule::new(timeout).answer_by;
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
        let billing =
            (0..).map(ShardId).zip(by_shard).filter(|(_, (places, _))| !places.is_empty());
        let billing = billing.map(|(shard, (places, events))| async move {
            let request =
                Request::Command(command::Kind::Bill(ReportEventsRequest { events }).into());
            // Not repeated when in doubt: that would report as a duplicate what this call billed.
            let delivery = self.cluster.link(shard).deliver(&request, traceparents);
            (places, self.cluster.within(shard, (PATIENCE, deadline), delivery).await)
        });
        for (places, reply) in join_all(billing).await {
            if let Some(Ok(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Billed(it)) }))) =
                reply
            {
                let ReportEventsResponse { results: billed } = it;
                places.into_iter().zip(billed).for_each(|(at, result)| results[at] = result);
            }
        }
        self.queue.meters.count_events(&results);
        Ok(results)
    }
}
