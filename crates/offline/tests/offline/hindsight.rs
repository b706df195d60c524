//! The optimum and the simulator on days small enough to work out by hand.

use allot_api::v1::{BidderUpdate, Billing, Pacing, Policy, Pricing, UpdateSettingsRequest};
use allot_offline::{Error, Log, Scenario};
use allot_protocol::Settings;

use crate::{DAY, bidder, day, optimum, revenue, settings, under};

fn at(times: impl IntoIterator<Item = i64>) -> Log {
    Log::new(times.into_iter().map(|time| ("q".into(), Some(time))), 0).unwrap()
}

fn three_bidders() -> Vec<BidderUpdate> {
    vec![
        bidder("a", 100, &[("q", 20)]),
        bidder("b", 1000, &[("q", 10)]),
        bidder("c", 1000, &[("q", 4)]),
    ]
}

#[test]
fn a_bidder_takes_one_slot_of_a_query_at_most() {
    let mut scenario = day(three_bidders(), ["q"; 10]);
    assert_eq!(optimum(&scenario), 100.0 + 5.0 * 10.0);
    scenario.slots = 2;
    assert_eq!(optimum(&scenario), 100.0 + 10.0 * 10.0 + 5.0 * 4.0);
}

#[test]
fn next_bid_has_an_optimum_and_the_other_second_prices_a_bound() {
    let scenario = day(three_bidders(), ["q"; 20]);
    for (pricing, expected, is_exact) in [
        (Pricing::NextBid, 100 + 10 * 4, true),
        (Pricing::NextAliveBid, 100 + 10 * 4, false),
        (Pricing::Gsp, 100 + 15 * 10, false),
    ] {
        let change = UpdateSettingsRequest { pricing: pricing.into(), ..under(Policy::Msvv) };
        let best = scenario.hindsight(settings(change)).unwrap();
        assert_eq!((best.revenue.get(), best.caveats.is_empty()), (expected, is_exact));
        assert!(revenue(&scenario, change) <= expected as f64);
    }
}

#[test]
fn budgets_return_at_each_bidders_own_midnight() {
    let tokyo =
        BidderUpdate { time_zone: Some("Asia/Tokyo".into()), ..bidder("t", 30, &[("q", 10)]) };
    let bidders = vec![bidder("u", 20, &[("q", 10)]), tokyo];
    // Tokyo's midnight is at 15:00 UTC. The times are out of order.
    let mut timed = Scenario::new(bidders.clone(), at((0..48).rev().map(|half| DAY + half * 1800)));
    timed.shuffle(1);
    assert_eq!((optimum(&timed), revenue(&timed, under(Policy::Msvv))), (80.0, 80.0));
    let untimed = day(bidders, ["q"; 48]);
    assert_eq!((optimum(&untimed), revenue(&untimed, under(Policy::Msvv))), (50.0, 50.0));
}

#[test]
fn a_bidder_serves_until_the_second_that_it_ends() {
    let ending = BidderUpdate { end_time: Some(DAY + 7), ..bidder("a", 1000, &[("q", 1)]) };
    let scenario = Scenario::new(vec![ending], at(DAY..DAY + 20));
    assert_eq!(revenue(&scenario, under(Policy::Msvv)), 7.0);
    let best = scenario.hindsight(Settings::default()).unwrap();
    assert_eq!((best.revenue.get(), best.caveats.len()), (20, 1));
}

#[test]
fn a_click_is_billed_at_its_expected_price_and_never_lapses() {
    let mut clicks =
        BidderUpdate { billing: Billing::Click.into(), ..bidder("a", 500, &[("q", 100)]) };
    clicks.bids.as_mut().unwrap().bids[0].click_rate_ppm = 100_000;
    let run = day(vec![clicks], ["q"; 200]).run(Settings::default(), &[]).unwrap();
    assert_eq!((run.revenue.get(), run.filled), (500, 50));
}

#[test]
fn even_pacing_makes_a_budget_last_the_day() {
    for (pacing, expected) in [(Pacing::Asap, [400; 4]), (Pacing::Even, [100, 200, 300, 400])] {
        let paced = BidderUpdate { pacing: pacing.into(), ..bidder("a", 400, &[("q", 1)]) };
        let scenario = day(vec![paced], vec!["q"; 2000]);
        let run = scenario.run(Settings::default(), &scenario.marks(4)).unwrap();
        assert_eq!(Vec::from_iter(run.samples.iter().map(|it| it.revenue.get())), expected);
    }
}

#[test]
fn a_day_on_which_nobody_bids_has_an_optimum_of_nothing() {
    assert_eq!(optimum(&day(three_bidders(), ["other"])), 0.0);
    assert_eq!(optimum(&day(vec![bidder("a", 0, &[("q", 1)])], ["q"])), 0.0);
}

#[test]
fn a_log_that_cannot_be_placed_in_time_is_refused() {
    let log = |times: &[Option<i64>]| Log::new(times.iter().map(|time| ("q".into(), *time)), 0);
    assert_eq!(log(&[]).unwrap_err(), Error::NoQueries);
    assert_eq!(log(&[Some(5), None]).unwrap_err(), Error::MissingTime(2));
    assert_eq!(log(&[Some(-5)]).unwrap_err(), Error::TimeOutOfRange(1));
}
