//! The paper's results, and the simulator and optimum on days that the tests make.

mod factor_lp;
mod hindsight;
mod markets;
mod paper;

use allot_api::v1::{Bid, BidList, BidderUpdate, Policy, UpdateSettingsRequest};
use allot_offline::{Forecast, Log, Scenario};
use allot_protocol::Settings;

const DAY: i64 = 24 * 3600;

fn under(policy: Policy) -> UpdateSettingsRequest {
    UpdateSettingsRequest { policy: policy.into(), ..Default::default() }
}

fn settings(change: UpdateSettingsRequest) -> Settings {
    Settings::default().updated(&change).unwrap()
}

fn revenue(scenario: &Scenario, change: UpdateSettingsRequest) -> f64 {
    scenario.run(settings(change), &[]).unwrap().revenue.get() as f64
}

fn optimum(scenario: &Scenario) -> f64 {
    let best = scenario.hindsight(Settings::default()).unwrap();
    assert_eq!(best.caveats, [""; 0]);
    best.revenue.get() as f64
}

fn bidder(id: &str, budget: i64, bids: &[(&str, i64)]) -> BidderUpdate {
    let bid = |&(keyword, bid_micros): &(&str, i64)| Bid {
        keyword: keyword.into(),
        bid_micros,
        ..Bid::default()
    };
    BidderUpdate {
        id: id.into(),
        daily_budget_micros: Some(budget),
        bids: Some(BidList { bids: bids.iter().map(bid).collect() }),
        ..BidderUpdate::default()
    }
}

/// The queries, spread over a day.
fn day(
    bidders: Vec<BidderUpdate>,
    queries: impl IntoIterator<Item = impl Into<String>>,
) -> Scenario {
    Scenario::new(bidders, Log::new(queries.into_iter().map(|it| (it.into(), None)), DAY).unwrap())
}

fn plan_from(scenario: &mut Scenario, queries: impl IntoIterator<Item = String>) {
    let mut forecast = Forecast::default();
    queries.into_iter().for_each(|query| forecast.add(query, None, 1));
    let plan = forecast.plan(scenario.bidders(), Settings::default(), scenario.slots, DAY..2 * DAY);
    scenario.plan = plan.unwrap().request;
}
