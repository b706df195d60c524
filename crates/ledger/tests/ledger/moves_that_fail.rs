//! Moves, creations and restores that meet midnight, a repair, a twin or a layout of another move.

use allot_api::v1::{
    BidderUpdate, CreditWalletRequest, GetStatementRequest, GetStatementResponse,
    ListBiddersRequest, PutWalletRequest, ShardReplicas, StatementLineKind,
};
use allot_auction::Micros;
use allot_ledger::backup_parts;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::{
    Creation, Freeze, Layout, Move, MoveStep, MovingBidder, Rejection, Reservation, Reservations,
    RestorePart, WalletMarks, read,
};
use allot_protocol::{Charge, Partition, ShardId};

use crate::{Command, Outcome, START, Shard, bidder};

const DAY: i64 = 86_400;

/// The first id with a stem whose partition shard 0 or shard 1 has.
fn on(shard: u16, stem: &str) -> String {
    let mut ids = (0..).map(|number| format!("{stem}{number}"));
    ids.find(|id| Partition::of_bidder(id).0 % 2 == shard).unwrap()
}

fn in_wallet(id: &str, wallet: &str) -> BidderUpdate {
    BidderUpdate { wallet: Some(wallet.into()), ..bidder(id, 1000) }
}

impl Shard {
    fn add_wallet(&mut self, id: &str) {
        self.apply(Command::PutWallet(PutWalletRequest { id: id.into(), ..Default::default() }));
        let credit = CreditWalletRequest {
            id: id.into(),
            amount_micros: 500,
            key: "k".into(),
            reason: String::new(),
        };
        self.apply(Command::Credit(credit));
    }

    fn statement(&self, id: &str) -> Option<GetStatementResponse> {
        self.read(read::Kind::Statement(GetStatementRequest {
            wallet_id: id.into(),
            ..Default::default()
        }))
        .statement
    }

    fn layout(&self) -> Layout {
        self.ledger.layout().unwrap().clone()
    }

    /// One record to a part.
    fn part(&mut self, part: u32) -> Step {
        Step::Load(self.step(Step::Freeze(Freeze { epoch: 1, part, part_bytes: 1 })).part.unwrap())
    }
}

/// Shard 1 has announced that it hands over a wallet, which has had a credit and a bill today.
fn leaving_wallet() -> ([Shard; 2], String, Move) {
    let ([new, mut old], wallet, id) =
        ([0, 1].map(|number| Shard::of(number, 2)), on(1, "w"), on(1, "a"));
    old.add_wallet(&wallet);
    old.put(in_wallet(&id, &wallet));
    old.charge(Charge {
        bidder_id: &id,
        revision: 1,
        amount: Micros::clamped(10),
        placements: 1,
        ..Charge::default()
    });
    let the_move = new.layout().next_move(&[ShardReplicas::default()], 512).unwrap();
    old.step(Step::Announce(the_move.clone()));
    ([new, old], wallet, the_move)
}

fn has_the_credit_and_the_bill(shard: &mut Shard, wallet: &str) {
    for _ in 0..2 {
        let lines = shard.statement(wallet).unwrap().lines;
        let lines: Vec<_> =
            lines.iter().map(|line| (line.kind(), line.balance_micros, &*line.day)).collect();
        assert_eq!(
            lines,
            [
                (StatementLineKind::Credit, 500, "2026-03-01"),
                (StatementLineKind::Bills, 490, "2026-03-01")
            ]
        );
        shard.restart();
    }
}

#[test]
fn midnight_may_pass_before_any_part_of_a_move() {
    for midnight in 0..8 {
        let ([mut new, mut old], wallet, _) = leaving_wallet();
        let mut progress = new.step(Step::Ask(true));
        while !progress.loaded {
            new.time += if progress.next_part == midnight { DAY } else { 0 };
            progress = new.step(old.part(progress.next_part));
        }
        assert!((5..=8).contains(&progress.next_part), "{progress:?}");
        new.step(Step::Adopt(1));
        has_the_credit_and_the_bill(&mut new, &wallet);
    }
}

#[test]
fn midnight_may_pass_before_any_part_of_a_restore() {
    let ([_, mut old], wallet, _) = leaving_wallet();
    old.checkpoint();
    let records: Vec<_> =
        backup_parts(old.records).unwrap().into_iter().flat_map(|part| part.records).collect();
    for midnight in 0..records.len() {
        let mut new = Shard::new();
        for (number, record) in records.iter().enumerate() {
            new.time += if number == midnight { DAY } else { 0 };
            let (last, records) = (number + 1 == records.len(), vec![record.clone()]);
            new.apply(Command::Restore(RestorePart {
                number: number as u32,
                last,
                records,
                ..Default::default()
            }));
        }
        has_the_credit_and_the_bill(&mut new, &wallet);
    }
}

#[test]
fn a_repair_of_the_time_between_two_parts_begins_the_copy_again() {
    let ([mut new, mut old], wallet, _) = leaving_wallet();
    new.time += 9 * DAY;
    (0..3).for_each(|part| drop(new.step(old.part(part))));
    new.time = START;
    new.apply(Command::Rewind(START));
    let mut progress = new.step(Step::Ask(true));
    assert_eq!((progress.next_part, new.records.len()), (0, 1));
    while !progress.loaded {
        progress = new.step(old.part(progress.next_part));
    }
    new.step(Step::Adopt(1));
    has_the_credit_and_the_bill(&mut new, &wallet);
}

#[test]
fn a_shard_keeps_what_it_has_frozen_if_another_move_has_taken_that_epoch() {
    let ([new, mut old], wallet, _) = leaving_wallet();
    old.part(0);
    assert_eq!(old.statement(&wallet), None);
    let join =
        new.layout().move_of_bidders([ShardId(1), ShardId(0)], vec![MovingBidder::default()]);
    old.step(Step::Learn(join.after.unwrap()));
    has_the_credit_and_the_bill(&mut old, &wallet);
}

#[test]
fn a_move_of_a_bidder_that_its_new_owner_has_too_is_cancelled_and_the_second_can_be_set_aside() {
    let [mut new, mut old] = [0, 1].map(|number| Shard::of(number, 2));
    let (wallet, ids) = (on(0, "w"), [on(1, "a"), on(1, "b")]);
    new.add_wallet(&wallet);
    ids.iter().for_each(|id| old.put(bidder(id, 3)));
    // The one that is loaded last is there twice.
    let twice = ids.iter().max_by_key(|id| Partition::of_bidder(id)).unwrap();
    let reservations = vec![Reservation { bidder_id: twice.clone(), wallet: wallet.clone() }];
    new.apply(Command::Create(Creation { epoch: 0, reservations, put: None }));
    new.put(in_wallet(twice, &wallet));

    let moving =
        ids.clone().map(|id| MovingBidder { id, wallet: wallet.clone(), ..Default::default() });
    old.step(Step::Announce(new.layout().move_of_bidders([ShardId(1), ShardId(0)], moving.into())));
    new.step(old.part(0));
    let ended = new.step(old.part(1));
    assert_eq!(ended.cancelled.unwrap().cause, format!("bidder {twice:?} exists on two shards"));
    old.step(Step::Learn(ended.layout.unwrap()));
    let budgets = |shard: &Shard| {
        ids.iter().filter_map(|id| Some(shard.bidder(id)?.daily_budget_micros)).collect::<Vec<_>>()
    };
    assert_eq!(
        (budgets(&old), budgets(&new), new.ledger.accounts().count()),
        (vec![3, 3], vec![1000], 1)
    );

    let charge = Charge {
        bidder_id: twice,
        revision: 1,
        amount: Micros::clamped(2),
        placements: 1,
        ..Charge::default()
    };
    old.charge(charge);
    old.apply(Command::MarkWalletBidders(WalletMarks {
        epoch: 1,
        bidder_ids: vec![twice.clone()],
        elsewhere: vec![0],
    }));
    old.restart();
    old.put(bidder(twice, 3));
    let listed = old
        .read(read::Kind::Bidders(ListBiddersRequest { page_size: 9, ..Default::default() }))
        .bidders;
    let copies: Vec<_> = listed
        .iter()
        .filter(|found| found.id.starts_with(twice.as_str()))
        .map(|found| (found.id.contains(" (copy "), found.paused, found.spent_today_micros))
        .collect();
    assert_eq!(copies, [(true, true, 2)]);
}

#[test]
fn a_creation_that_comes_after_its_bidder_has_moved_on_or_after_a_fence_is_refused() {
    for is_fenced in [false, true] {
        let [mut home, mut away] = [0, 1].map(|number| Shard::of(number, 2));
        let (id, wallet) = (on(0, "a"), on(1, "w"));
        away.add_wallet(&wallet);
        let reservations = vec![Reservation { bidder_id: id.clone(), wallet: wallet.clone() }];
        home.apply(Command::Reserve(Reservations { reservations: reservations.clone() }));
        let create = Command::Create(Creation { epoch: 0, reservations, put: None });
        if is_fenced {
            away.apply(Command::Fence(1 << 32));
        } else {
            away.apply(create.clone());
            let leaving = MovingBidder { id, old_wallet: wallet, ..Default::default() };
            away.step(Step::Announce(
                home.layout().move_of_bidders([ShardId(1), ShardId(0)], vec![leaving]),
            ));
            home.step(away.part(0));
            away.step(Step::Learn(home.step(Step::Adopt(1)).layout.unwrap()));
        }
        assert_eq!(
            (away.apply(create), away.ledger.accounts().count()),
            (Some(Outcome::Rejected(Rejection::moved())), 0)
        );
    }
}

#[test]
fn a_backup_has_the_mark_of_a_bidder_that_was_reserved_after_the_checkpoint_of_its_ids_shard() {
    let (mut away, id, wallet) = (Shard::of(1, 2), on(0, "a"), on(1, "w"));
    away.add_wallet(&wallet);
    let reservations = vec![Reservation { bidder_id: id.clone(), wallet }];
    away.apply(Command::Create(Creation { epoch: 0, reservations, put: None }));
    away.checkpoint();
    let records = backup_parts(away.records).unwrap().into_iter().flat_map(|part| part.records);
    let records =
        records.filter(|record| record.partition() == Some(Partition::of_bidder(&id))).collect();
    let mut home = Shard::of(0, 2);
    home.apply(Command::Restore(RestorePart { last: true, records, ..Default::default() }));
    home.put(bidder(&id, 1));
    assert_eq!(home.ledger.accounts().count(), 0);
}

#[test]
fn a_wallet_with_many_bidders_is_copied_and_forgotten_a_slice_at_a_time_and_across_midnight() {
    let ([mut new, mut old], wallet, _) = leaving_wallet();
    (0..4).for_each(|number| old.put(in_wallet(&on(1, &format!("more {number} ")), &wallet)));
    let mut progress = new.step(old.part(0));
    assert_eq!(
        old.records.keys().filter(|key| key[..3] == [0xff, 0xff, 12]).count(),
        3,
        "one account, with its rows by hour and by wallet"
    );
    while !progress.loaded {
        (old.time, new.time) = (START + DAY, START + DAY);
        progress = new.step(old.part(progress.next_part));
    }
    let learn =
        Command::MoveStep(MoveStep { kind: new.step(Step::Adopt(1)).layout.map(Step::Learn) });
    for left in (0..5).rev() {
        assert_eq!((old.layout().epoch, old.statement(&wallet)), (0, None));
        old.apply(learn.clone());
        old.restart();
        assert_eq!(old.ledger.accounts().count(), left);
    }
    assert_eq!((old.layout().epoch, old.records.len(), new.ledger.accounts().count()), (1, 1, 5));
    has_the_credit_and_the_bill(&mut new, &wallet);
}

#[test]
fn a_backup_with_a_record_in_the_wrong_partition_is_refused() {
    let ([_, mut old], ..) = leaving_wallet();
    old.checkpoint();
    let mut records = backup_parts(old.records).unwrap().remove(0).records;
    records[0].key[1] ^= 1;
    let restore = Command::Restore(RestorePart {
        last: true,
        records: records[..1].into(),
        ..Default::default()
    });
    assert!(matches!(Shard::new().apply(restore), Some(Outcome::Rejected(_))));
}
