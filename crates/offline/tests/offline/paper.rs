//! The paper's instances. On each, the optimum is the sum of the budgets.

use std::f64::consts::E;

use allot_api::v1::{BidderUpdate, Policy, UpdateSettingsRequest};
use allot_offline::{Instance, Scenario, Size};

use crate::{bidder, day, optimum, plan_from, revenue, under};

const GUARANTEE: f64 = 1.0 - 1.0 / E;

fn instance(name: Instance, bidders: usize, queries_per_round: usize, seed: u64) -> Scenario {
    let (bidders, queries) = name.generate(Size { bidders, queries_per_round }, seed);
    day(bidders, queries)
}

fn budgets(scenario: &Scenario) -> f64 {
    scenario.bidders().iter().map(BidderUpdate::daily_budget_micros).sum::<i64>() as f64
}

fn ratio(scenario: &Scenario, change: UpdateSettingsRequest) -> f64 {
    revenue(scenario, change) / budgets(scenario)
}

/// What Theorem 9's proof lets any online rule expect on the triangle.
fn section_7_bound(bidders: usize) -> f64 {
    let spent = |j| (1..=j).map(|i| 1.0 / (bidders - i + 1) as f64).sum::<f64>().min(1.0);
    (1..=bidders).map(spent).sum::<f64>() / bidders as f64
}

#[test]
fn hindsight_spends_every_budget() {
    for name in [Instance::GreedyTrap, Instance::Triangle, Instance::NaiveTrap] {
        let scenario = instance(name, 20, 50, 1);
        assert!((optimum(&scenario) / budgets(&scenario) - 1.0).abs() < 1e-6, "{name:?}");
    }
}

#[test]
fn greedy_tends_to_a_half() {
    for queries in [10, 100, 1000] {
        let scenario = instance(Instance::GreedyTrap, 2, queries, 0);
        assert!((ratio(&scenario, under(Policy::Greedy)) - 0.5).abs() <= 1.0 / queries as f64);
        assert!(ratio(&scenario, under(Policy::Msvv)) > 0.69);
    }
}

#[test]
fn msvv_tends_to_the_guarantee_on_the_triangle() {
    let excess = [5, 20, 80].map(|bidders| {
        ratio(&instance(Instance::Triangle, bidders, 200, 3), under(Policy::Msvv)) - GUARANTEE
    });
    assert!(excess[0] > excess[1] && excess[1] > excess[2], "{excess:?}");
    assert!((0.0..0.006).contains(&excess[2]), "{excess:?}");
}

#[test]
fn no_policy_without_a_forecast_beats_section_7() {
    const SEEDS: u64 = 30;
    let (bidders, runs) = (8, SEEDS as f64);
    let days: Vec<_> =
        (0..SEEDS).map(|seed| instance(Instance::Triangle, bidders, 50, seed)).collect();
    let all = allot_protocol::values_of::<Policy>();
    for policy in all.filter(|policy| *policy != Policy::Forecast) {
        let ratios: Vec<_> = days.iter().map(|day| ratio(day, under(policy))).collect();
        let mean = ratios.iter().sum::<f64>() / runs;
        let variance = ratios.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / (runs - 1.0);
        let limit = section_7_bound(bidders) + 4.0 * (variance / runs).sqrt();
        assert!((0.5..=limit).contains(&mean), "{policy:?}: {mean} against {limit}");
    }
}

#[test]
fn naive_falls_below_the_guarantee_where_msvv_does_not() {
    let scenario = instance(Instance::NaiveTrap, 50, 200, 0);
    assert!(ratio(&scenario, under(Policy::Naive)) < GUARANTEE - 0.015);
    assert!(ratio(&scenario, under(Policy::Msvv)) > GUARANTEE);
}

#[test]
fn adaptive_slabs_and_ranking_hold_up_on_every_instance() {
    for (seed, name) in (0..).zip([Instance::GreedyTrap, Instance::Triangle, Instance::NaiveTrap]) {
        let scenario = instance(name, 20, 300, seed);
        for policy in [Policy::Adaptive, Policy::Slabs, Policy::Ranking] {
            let ratio = ratio(&scenario, under(policy));
            assert!(ratio > GUARANTEE, "{policy:?} on {name:?}: {ratio}");
        }
    }
}

#[test]
fn a_true_forecast_escapes_section_7() {
    let mut scenario = instance(Instance::Triangle, 10, 200, 5);
    let queries: Vec<_> = scenario.log().iter().map(|(query, _)| query.to_owned()).collect();
    plan_from(&mut scenario, queries);
    assert!(ratio(&scenario, under(Policy::Forecast)) > 0.95);
}

/// The plan saves the high bidder for queries that never come, and the low one bids just enough
/// to be followed. Each budget is what the day could spend of it.
#[test]
fn a_false_forecast_comes_near_its_worst_case_and_not_below() {
    for trust in [1, 2, 5, 20] {
        let (high, queries, alpha) = (10_000, 1000, f64::from(trust));
        let bidders = vec![
            bidder("high", high * queries, &[("today", high), ("never", high)]),
            bidder("low", 100 * high * queries, &[("today", high / i64::from(trust) + 1)]),
        ];
        let mut scenario = day(bidders, vec!["today"; queries as usize]);
        let expected = ["today", "never"].map(|query| vec![query.to_owned(); queries as usize]);
        plan_from(&mut scenario, expected.concat());
        let change =
            UpdateSettingsRequest { trust_percent: Some(trust * 100), ..under(Policy::Forecast) };
        let ratio = revenue(&scenario, change) / optimum(&scenario);
        let worst = (1.0 - (-alpha).exp()) / alpha;
        assert!(ratio >= worst, "α = {trust}: {ratio}");
        assert!(trust < 5 || ratio < worst * 1.05, "α = {trust}: {ratio}");
    }
}
