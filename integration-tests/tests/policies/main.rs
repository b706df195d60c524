//! The policies and pacing on a real cluster: against the simulator, and across failures.

mod learning;
mod live_day;
mod pacing;
mod refusals;
mod smooth;
mod survival;

use allot_api::v1::{ExplainRequest, Explanation, Policy, UpdateSettingsRequest};
use allot_testkit::Calls;

const MIDNIGHT: &str = "2026-03-02T00:00:00Z";

fn under(policy: Policy) -> UpdateSettingsRequest {
    UpdateSettingsRequest { policy: policy.into(), ..Default::default() }
}

async fn explain(calls: &Calls, query: &str) -> Vec<Explanation> {
    let request = ExplainRequest { query: query.into(), ..Default::default() };
    calls.allocation().explain(request).await.unwrap().into_inner().bidders
}
