use allot_api::v1::{BidderUpdate, Settings};
use allot_auction::Micros;
use allot_protocol::Charge;
use allot_protocol::pb::{ChargeKey, RefusalReason};

use crate::{Command, Shard, bidder};

fn refusal(shard: &mut Shard, charge: Charge<'_>) -> Option<(RefusalReason, String)> {
    shard.charge(charge).refusals.remove(&0).map(|it| (it.reason(), it.message))
}

#[test]
fn each_refusal_names_the_rule_that_the_charge_broke() {
    let mut shard = Shard::new();
    shard.put(bidder("a", 1_500_000));
    shard.put(BidderUpdate { paused: Some(true), ..bidder("paused", 9_000_000) });
    let (amount, key) =
        (Micros::clamped(1_000_000), Some(ChargeKey { number: 1, valid_until: i64::MAX }));
    let charge = Charge { bidder_id: "a", revision: 1, amount, placements: 1, ..Charge::default() };
    assert_eq!(refusal(&mut shard, charge), None);
    let over = (RefusalReason::OverBudget, "the bidder has 0.50 left, and needs 1.00".into());
    assert_eq!(refusal(&mut shard, Charge { key, ..charge }), Some(over));
    for (charge, reason) in [
        (Charge { key, ..charge }, RefusalReason::RefusedBefore),
        (Charge { bidder_id: "nobody", ..charge }, RefusalReason::UnknownBidder),
        (Charge { bidder_id: "paused", ..charge }, RefusalReason::Inactive),
        (Charge { revision: 0, ..charge }, RefusalReason::BidderChanged),
    ] {
        assert_eq!(refusal(&mut shard, charge).unwrap().0, reason);
    }
    shard.apply(Command::Configure(Settings { version: 1, ..**shard.ledger.settings() }));
    assert_eq!(refusal(&mut shard, charge).unwrap().0, RefusalReason::OlderSettings);
}
