//! Step 3 of a round: has each request id's shard store its slots, before any of them is charged.

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{IdempotencyRecords, Layout, Outcome, command, outcome};

use super::gather::gather;
use super::spans::StepSpans;
use super::{Part, Rounds, open_queries};
use crate::query::Query;

/// Each query learns that its record is in force, or of the one that came first.
pub async fn record_ids(rounds: &Rounds, parts: &mut [Part], layout: &Layout) {
    let proposals = open_queries(parts).filter(|query| query.has_unrecorded_changes()).count();
    if proposals == 0 {
        return;
    }
    let id_shard = |query: &Query| Some(layout.owner(query.request_key()?.partition()).0);
    let mut records = vec![IdempotencyRecords::default(); layout.shards as usize];
    let mut origins = rounds.draw(proposals);
    for query in open_queries(parts) {
        let proposal = query.propose(|| origins.next().expect("each proposal has a number"));
        if let Some((id_shard, (key, record))) = id_shard(query).zip(proposal) {
            records[id_shard].push(key, &record);
        }
    }
    let limits = parts.iter().map(|part| (part.deadlines.silence_limit, part.deadlines.answer_by));
    let Some(limits) = limits.reduce(|a, b| (a.0.min(b.0), a.1.min(b.1))) else { return };
    let step = StepSpans::begin("record", parts);
    let traceparents = &step.traceparents;
    let asks = layout.shard_ids().zip(records).map(|(shard, records)| {
        (records.count > 0).then_some(async move {
            let request = Request::Command(command::Kind::RecordIds(records).into());
            rounds.cluster.link(shard).send_with_retry(&request, traceparents).await
        })
    });
    let gathered = gather(&rounds.cluster, asks.collect(), limits).await;
    let results = gathered.replies.into_iter().map(|it| match it.map(|it| it.reply) {
        Some(Reply::Outcome(Outcome { kind: Some(outcome::Kind::Recorded(it)) })) => it.results,
        _ => Vec::new(),
    });
    let mut results: Vec<_> = results.map(Vec::into_iter).collect();
    for query in open_queries(parts).filter(|query| query.has_unrecorded_changes()) {
        query.take_record_result(
            id_shard(query).and_then(|id_shard| results[id_shard].next()?.kind),
        );
    }
}
