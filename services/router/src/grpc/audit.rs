//! The log of who changed what.

use allot_api::v1::PutBiddersRequest;
use allot_protocol::describe_update;
use tonic::{Request, Response, Status};

/// Makes a change and logs it. It is logged as abandoned if the caller goes away first, since it
/// may be made all the same.
pub async fn logged<Q, R, F: Future<Output = Result<R, Status>>>(
    action: &'static str,
    what: String,
    request: Request<Q>,
    change: impl FnOnce(Q) -> F,
) -> Result<Response<R>, Status> {
    let by = allot_net::access::caller(&request);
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

/// Each bidder with the terms that are set.
pub fn describe(request: &PutBiddersRequest) -> String {
    let updates = request.bidders.iter().take(allot_protocol::limits::BATCH);
    updates.map(describe_update).collect::<Vec<_>>().join("; ")
}

/// A caller's text, which has not been checked yet.
pub fn quoted(text: &str) -> String {
    format!("{:?}", format!("{text:.256}"))
}

/// A credit, a withdrawal or a refund.
pub fn describe_transfer(id: &str, micros: i64, key: &str, reason: &str) -> String {
    format!("{} amount_micros={micros} key={} reason={}", quoted(id), quoted(key), quoted(reason))
}
