//! The rules of money, under random commands. A second ledger takes the same commands and restarts
//! from its checkpoint now and then, and the two must end with the same records.

use std::collections::BTreeSet;

use allot_api::v1::*;
use allot_auction::Micros;
use allot_ledger::Ledger;
use allot_protocol::pb::charge_result::Kind as ChargeResult;
use allot_protocol::pb::{ChargeKey, Claims, read};
use allot_protocol::{Charge, Signer};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::{Command, Outcome, Shard, bidder};

const IDS: &[&str] = &["a", "b"];

#[derive(Clone, Debug)]
enum Step {
    Put(Box<BidderUpdate>),
    Delete(&'static str),
    Charge { id: &'static str, price: i64, key: Option<u64> },
    Event(Index, EventKind),
    Wait(i64),
    Restart,
}

fn update() -> impl Strategy<Value = BidderUpdate> {
    let zone = option::of(select(&["UTC", "Asia/Tokyo"][..]));
    (select(IDS), 0..40_i64, option::of(0..90_i64), 0..4, 0..3, zone, 0..150_usize).prop_map(
        |(id, budget, lifetime_budget_micros, billing, pacing, zone, bids)| BidderUpdate {
            lifetime_budget_micros,
            billing,
            pacing,
            time_zone: zone.map(Into::into),
            bids: Some(BidList { bids: vec![Bid::default(); bids] }),
            ..bidder(id, budget)
        },
    )
}

fn step() -> impl Strategy<Value = Step> {
    let kind = select(&[EventKind::Impression, EventKind::Click][..]);
    prop_oneof![
        3 => update().prop_map(|it| Step::Put(it.into())),
        1 => select(IDS).prop_map(Step::Delete),
        12 => (select(IDS), 1..9_i64, option::of(0..30_u64)).prop_map(|(id, price, key)| Step::Charge { id, price, key }),
        8 => (any::<Index>(), kind).prop_map(|(which, kind)| Step::Event(which, kind)),
        3 => select(&[1, 400, 4000, 50_000][..]).prop_map(Step::Wait),
        2 => Just(Step::Restart),
    ]
}

/// What callers were told.
#[derive(Default)]
struct Callers {
    tokens: Vec<String>,
    keys: BTreeSet<u64>,
    billed_tokens: BTreeSet<String>,
    billed: i64,
}

impl Callers {
    fn take(&mut self, shard: &mut Shard, step: &Step) {
        match step {
            Step::Put(update) => shard.put((**update).clone()),
            Step::Delete(id) => {
                drop(shard.apply(Command::Delete(DeleteBidderRequest { id: (*id).into() })))
            }
            Step::Charge { id, price, key } => self.charge(shard, id, *price, *key),
            Step::Event(which, kind) if !self.tokens.is_empty() => {
                self.report(shard, which.get(&self.tokens).clone(), *kind);
            }
            Step::Wait(seconds) => {
                shard.time += seconds;
                shard.apply(Command::Upgrade(0));
            }
            Step::Event(..) | Step::Restart => {}
        }
    }

    fn charge(&mut self, shard: &mut Shard, id: &str, price: i64, key: Option<u64>) {
        let Some(before) = shard.bidder(id) else { return };
        let accounts = shard.ledger.accounts();
        let charged = shard.charge(Charge {
            bidder_id: id,
            revision: accounts[accounts.find(id).unwrap()].revision,
            amount: Micros::clamped(price),
            placements: 1,
            key: key.map(|number| ChargeKey { number, valid_until: i64::MAX }),
            ..Charge::default()
        });
        let (after, is_repeat) =
            (shard.bidder(id).unwrap(), key.is_some_and(|it| !self.keys.insert(it)));
        let receipt = match charged.results.unwrap().get(0) {
            Some(ChargeResult::Receipt(receipt)) if !is_repeat => Some(receipt),
            _ => return assert_eq!(after, before, "a repeat or a refusal changes nothing"),
        };
        let taken = before.spent_today_micros + before.held_micros + price;
        assert!(taken <= before.daily_budget_micros, "over the daily budget");
        assert!(
            before.lifetime_budget_micros.is_none_or(|it| before.spent_total_micros + price <= it)
        );
        let held_micros = if before.billing() == Billing::Allocation { 0 } else { price };
        self.billed += price - held_micros;
        let (bidder_id, billing) = (before.id, before.billing);
        let mut claims = Claims {
            key_id: 0,
            bidder_id,
            billing,
            price_micros: price,
            held_micros,
            receipt,
            ..Claims::default()
        };
        self.tokens.push(Signer::new(&charged.key.unwrap()).sign(&mut claims));
    }

    fn report(&mut self, shard: &mut Shard, token: String, kind: EventKind) {
        let before = report(shard);
        let events = vec![Event { token: token.clone(), kind: kind.into(), ..Default::default() }];
        let Some(Outcome::Billed(billed)) =
            shard.apply(Command::Bill(ReportEventsRequest { events }))
        else {
            panic!("an event has a result");
        };
        let billed = billed.results[0].billed_micros;
        assert!(billed == 0 || self.billed_tokens.insert(token), "billed twice");
        self.billed += billed;
        for (before, after) in before.iter().zip(report(shard)) {
            let is_same = after.billed_micros == before.billed_micros;
            assert!(is_same || after.billed_micros <= after.budget_micros, "over a day's budget");
        }
    }
}

fn report(shard: &Shard) -> Vec<ReportRow> {
    shard.read(read::Kind::Report(GetReportRequest { page_size: 9, ..Default::default() })).rows
}

proptest! {
    #[test]
    fn no_budget_is_passed_and_all_that_callers_were_billed_is_in_the_report(
        first in vec(update(), 3), steps in vec(step(), 0..120)
    ) {
        let (mut steady, mut restarting) = (Shard::new(), Shard::new());
        let (mut callers, mut others) = (Callers::default(), Callers::default());
        for step in first.into_iter().map(|it| Step::Put(it.into())).chain(steps) {
            callers.take(&mut steady, &step);
            others.take(&mut restarting, &step);
            if matches!(step, Step::Restart) {
                restarting.restart();
            }
            let rows = report(&steady);
            prop_assert_eq!(rows.iter().map(|row| row.billed_micros).sum::<i64>(), callers.billed);
            prop_assert_eq!(rows.iter().map(|row| row.showings).sum::<u64>(), callers.tokens.len() as u64);
        }
        steady.checkpoint();
        restarting.checkpoint();
        prop_assert!(steady.records == restarting.records);
    }

    #[test]
    fn a_record_that_is_made_up_is_refused_or_loads_a_ledger_that_can_be_saved(
        update in update(), which in any::<Index>(), kind in 0..10_u8, value in vec(any::<u8>(), 0..12)
    ) {
        let mut shard = Shard::new();
        shard.put(update);
        shard.checkpoint();
        let mut key = shard.records.keys().nth(which.index(shard.records.len())).unwrap().clone();
        key[2] = kind;
        shard.records.insert(key, value);
        if let Ok(mut ledger) = Ledger::from_records(&shard.records) {
            prop_assert!(!ledger.take_changes().is_empty());
        }
    }
}
