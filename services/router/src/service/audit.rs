//! The log of who changed what.

use allot_api::v1::{BidderUpdate, PutBiddersRequest};
use tonic::{Request, Response, Status};

/// Makes a change and logs it. It is logged as abandoned if the caller goes away first, since it
/// may be made all the same.
pub async fn logged<Q, R, F: Future<Output = Result<R, Status>>>(
    action: &'static str,
    what: String,
    request: Request<Q>,
    change: impl FnOnce(Q) -> F,
) -> Result<Response<R>, Status> {
    let by = allot_wire::access::caller(&request);
    let mut entry = Entry { action, what, by, result: "abandoned".into() };
    let result = change(request.into_inner()).await;
    entry.result =
        result.as_ref().map_or_else(|it| format!("failed: {}", it.message()), |_| "done".into());
    result.map(Response::new)
}

struct Entry {
    action: &'static str,
    what: String,
    by: String,
    result: String,
}

impl Drop for Entry {
    fn drop(&mut self) {
        let Self { action, what, by, result } = self;
        tracing::info!(
            action,
            by,
            what = what.as_str(),
            result = result.as_str(),
            "an operator's call"
        );
    }
}

/// Each bidder with the terms that are set. A list of bids is given only by its length.
pub fn describe(request: &PutBiddersRequest) -> String {
    let updates = request.bidders.iter().take(allot_wire::limits::BATCH);
    updates.map(describe_update).collect::<Vec<_>>().join("; ")
}

fn describe_update(update: &BidderUpdate) -> String {
    let number = |value: Option<i64>| value.map(|it| it.to_string());
    let terms = [
        ("daily_budget_micros", number(update.daily_budget_micros)),
        ("lifetime_budget_micros", number(update.lifetime_budget_micros)),
        ("lifetime_budget", update.remove_lifetime_budget.then(|| "none".into())),
        ("billing", (update.billing != 0).then(|| allot_wire::name_of(update.billing()))),
        ("pacing", (update.pacing != 0).then(|| allot_wire::name_of(update.pacing()))),
        ("time_zone", update.time_zone.as_ref().map(|zone| format!("{zone:.64}"))),
        ("paused", update.paused.map(|it| it.to_string())),
        ("start_time", number(update.start_time)),
        ("end_time", number(update.end_time)),
        ("bids", update.bids.as_ref().map(|list| list.bids.len().to_string())),
    ];
    let terms = terms.into_iter().filter_map(|(name, value)| Some(format!(" {name}={}", value?)));
    format!("{:?}{}", format!("{:.256}", update.id), terms.collect::<String>())
}
