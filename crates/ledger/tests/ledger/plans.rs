use allot_protocol::WHOLE_PPM;
use allot_protocol::pb::{BidderPlan, QueryShare, ShardPlan};

use crate::{Command, Outcome, Shard, bidder};

const QUERIES: usize = 200;

/// A plan that gives one bidder all of each query, in parts of a few queries.
fn parts(bidder_id: &str) -> Vec<ShardPlan> {
    let share =
        |it: usize| QueryShare { query: it.to_string(), start_ppm: 0, share_ppm: WHOLE_PPM };
    let own = BidderPlan { bidder_id: bidder_id.into(), shares: (0..QUERIES).map(share).collect() };
    let parts = ShardPlan { bidders: vec![own], ..ShardPlan::default() }.into_parts(300);
    assert!(parts.len() > 3);
    parts
}

fn two_bidders() -> Shard {
    let mut shard = Shard::new();
    ["a", "b"].into_iter().for_each(|id| shard.put(bidder(id, 1)));
    shard
}

/// The ids of each query's planned bidders, end to end.
fn planned(shard: &Shard) -> String {
    let bidders = (0..QUERIES).flat_map(|it| Vec::from_iter(shard.ledger.planned(&it.to_string())));
    bidders.map(|it| shard.ledger.accounts()[it].id.as_str()).collect()
}

#[test]
fn a_plan_in_parts_replaces_the_last_through_restarts() {
    let mut shard = two_bidders();
    for id in ["a", "b"] {
        for part in parts(id) {
            shard.apply(Command::PutPlan(part));
            shard.restart();
        }
        assert_eq!(planned(&shard), id.repeat(QUERIES));
    }
}

#[test]
fn of_two_plans_that_are_loaded_at_once_the_later_is_kept_whole() {
    let mut shard = two_bidders();
    for (number, (a, b)) in parts("a").into_iter().zip(parts("b")).enumerate() {
        let is_refused = matches!(shard.apply(Command::PutPlan(a)), Some(Outcome::Rejected(_)));
        assert_eq!(is_refused, number > 0);
        shard.apply(Command::PutPlan(b));
    }
    assert_eq!(planned(&shard), "b".repeat(QUERIES));
}
