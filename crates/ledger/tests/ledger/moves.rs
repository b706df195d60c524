//! A move between two ledgers, step by step.

use allot_api::v1::{
    Bid, BidList, BidderUpdate, Billing, Event, EventKind, EventOutcome, ReportEventsRequest,
    ShardReplicas,
};
use allot_auction::Micros;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::{
    Claims, Freeze, Layout, Move, MoveProgress, MoveStep, RefusalReason, RemovedShard,
    charge_result,
};
use allot_protocol::{Charge, Partition, Signer};

use crate::{Command, Outcome, START, Shard, bidder};

const YEAR: i64 = 365 * 86_400;

impl Shard {
    /// Each step is taken twice, with a restart in between.
    pub fn step(&mut self, step: Step) -> MoveProgress {
        let command = Command::MoveStep(MoveStep { kind: Some(step) });
        let first = self.apply(command.clone());
        self.restart();
        assert_eq!(self.apply(command), first);
        let Some(Outcome::MoveProgress(progress)) = first else { panic!("{first:?}") };
        progress
    }

    fn sell(&mut self, id: &str) -> Result<String, RefusalReason> {
        let amount = Micros::clamped(10);
        let charged = self.charge(Charge {
            bidder_id: id,
            revision: 1,
            amount,
            placements: 1,
            ..Charge::default()
        });
        let Some(charge_result::Kind::Receipt(receipt)) = charged.results.unwrap().get(0) else {
            return Err(charged.refusals[&0].reason());
        };
        let (billing, receipt) = (Billing::Click.into(), Some(receipt));
        let mut claims = Claims {
            bidder_id: id.into(),
            billing,
            price_micros: 30,
            held_micros: 10,
            receipt,
            ..Claims::default()
        };
        Ok(Signer::new(&charged.key.unwrap()).sign(&mut claims))
    }

    fn click(&mut self, token: &str) -> EventOutcome {
        let events = vec![Event {
            token: token.into(),
            kind: EventKind::Click.into(),
            ..Default::default()
        }];
        let Some(Outcome::Billed(billed)) =
            self.apply(Command::Bill(ReportEventsRequest { events }))
        else {
            panic!()
        };
        billed.results[0].outcome()
    }

    fn run_ahead_and_repair(&mut self) {
        self.time += YEAR;
        self.apply(Command::PinLeader(0));
        self.time = START;
        assert_eq!(self.apply(Command::Rewind(START)), Some(Outcome::Rewound(YEAR)));
    }
}

/// The second has a bidder whose copy takes several parts, and is to hand it over.
fn two_shards(prepare: impl FnOnce(&mut [Shard; 2])) -> ([Shard; 2], String, Move) {
    let mut shards = [0, 1].map(|number| Shard::of(number, 2));
    prepare(&mut shards);
    let id =
        (0..).map(|it: u32| it.to_string()).find(|it| Partition::of_bidder(it).0 % 2 == 1).unwrap();
    let bids =
        (0..9000).map(|it| Bid { keyword: format!("{it:060}"), bid_micros: 30, ..Bid::default() });
    let bids = Some(BidList { bids: bids.collect() });
    shards[1].put(BidderUpdate { bids, billing: Billing::Click.into(), ..bidder(&id, 1000) });
    let the_move =
        shards[0].ledger.layout().unwrap().next_move(&[ShardReplicas::default()], 512).unwrap();
    (shards, id, the_move)
}

#[test]
fn no_two_shards_ever_charge_a_bidder_and_its_tokens_keep_their_age_whichever_time_was_repaired() {
    for repaired in [None, Some(0), Some(1)] {
        let ([mut new, mut old], id, the_move) = two_shards(|all| {
            repaired.into_iter().for_each(|it: usize| all[it].run_ahead_and_repair())
        });
        old.step(Step::Announce(the_move.clone()));
        let [clicked, unclicked, late] = [(); 3].map(|()| old.sell(&id).unwrap());
        assert_eq!(old.click(&clicked), EventOutcome::Billed);
        let (before, mut loading) = (old.bidder(&id).unwrap(), MoveProgress::default());
        while !loading.loaded {
            assert_eq!(new.step(Step::Adopt(1)).layout.unwrap().epoch, 0);
            let part = old
                .step(Step::Freeze(Freeze { epoch: 1, part: loading.next_part, part_bytes: 0 }))
                .part;
            loading = new.step(Step::Load(part.unwrap()));
            for shard in [&mut old, &mut new] {
                assert_eq!(
                    (shard.sell(&id), shard.click(&late)),
                    (Err(RefusalReason::Moved), EventOutcome::Retry)
                );
            }
        }
        assert!(loading.next_part > 1);
        old.step(Step::Learn(new.step(Step::Adopt(1)).layout.unwrap()));
        assert_eq!((old.records.len(), old.sell(&id)), (1, Err(RefusalReason::Moved)));

        assert_eq!(new.bidder(&id).unwrap(), before);
        let fresh = new.sell(&id).unwrap();
        new.time += 120;
        let outcomes = [&clicked, &unclicked, &fresh].map(|token| new.click(token));
        assert_eq!(outcomes, [EventOutcome::Duplicate, EventOutcome::Billed, EventOutcome::Billed]);
        assert_eq!(new.bidder(&id).unwrap().held_micros, 10);
        new.time += 86_400;
        assert_eq!(
            (new.click(&late), new.bidder(&id).unwrap().spent_total_micros),
            (EventOutcome::Expired, 90)
        );
    }
}

#[test]
fn half_a_copy_is_dropped_if_its_shard_is_founded_anew() {
    let ([mut new, mut old], id, the_move) = two_shards(|_| {});
    let mut empty = Shard::of(2, 3);
    for shard in [&mut old, &mut empty] {
        shard.step(Step::Announce(the_move.clone()));
        new.step(Step::Load(
            shard.step(Step::Freeze(Freeze { epoch: 1, ..Freeze::default() })).part.unwrap(),
        ));
    }
    assert_eq!(new.step(Step::Adopt(1)).layout.unwrap().epoch, 1);
    assert_eq!((new.bidder(&id), new.records.len()), (None, 1));
}

#[test]
fn a_removed_shard_does_not_take_the_partitions_of_one_that_has_its_number() {
    let mut removed = Shard::of(1, 2);
    let mut layout = Layout { epoch: 9, ..removed.ledger.layout().unwrap().clone() };
    layout.removed.push(RemovedShard {
        shard: 1,
        epoch: 5,
        incarnation: removed.ledger.incarnation().unwrap(),
    });
    assert_eq!(removed.step(Step::Learn(layout)).layout.unwrap().epoch, 0);
}
