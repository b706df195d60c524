//! A ledger that is driven by commands alone, as a replica drives it.

mod money;
mod moves;
mod moves_that_fail;
mod plans;
mod refusals;

use std::collections::BTreeMap;

use allot_api::v1::{Bidder, BidderUpdate, GetBidderRequest, PutBiddersRequest};
use allot_ledger::Ledger;
use allot_protocol::pb::command::Kind as Command;
use allot_protocol::pb::outcome::Kind as Outcome;
use allot_protocol::pb::{
    self, BootstrapConfig, Charged, Layout, Read, ReadResult, TokenKey, read,
};
use allot_protocol::{Charge, ShardId};

/// Noon on a day in 2026.
const START: i64 = 1_772_366_400;

/// A ledger and its checkpoint.
struct Shard {
    ledger: Ledger,
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    time: i64,
}

impl Shard {
    fn new() -> Self {
        Self::of(0, 1)
    }

    fn of(number: usize, shards: usize) -> Self {
        let mut shard = Self { ledger: Ledger::default(), records: BTreeMap::new(), time: START };
        let (layout, keys) = (
            Some(Layout::initial(ShardId(number), shards)),
            vec![TokenKey::from_random([1 + number as u8; 36])],
        );
        shard.apply(Command::Bootstrap(BootstrapConfig { layout, keys }));
        shard
    }

    fn apply(&mut self, command: Command) -> Option<Outcome> {
        let entry =
            pb::Entry { manual_clock: true, ..self.ledger.stamp(self.time, command.into()) };
        self.ledger.apply(entry).kind
    }

    fn put(&mut self, update: BidderUpdate) {
        self.apply(Command::Put(PutBiddersRequest { bidders: vec![update] }));
    }

    fn charge(&mut self, charge: Charge<'_>) -> Charged {
        match self.apply(Command::Charge([charge].into_iter().collect())) {
            Some(Outcome::Charged(charged)) => charged,
            other => panic!("a charge has no such outcome: {other:?}"),
        }
    }

    fn read(&self, kind: read::Kind) -> ReadResult {
        self.ledger.read(&Read { kind: Some(kind), epoch: 0 })
    }

    fn bidder(&self, id: &str) -> Option<Bidder> {
        self.read(read::Kind::Bidder(GetBidderRequest { id: id.into() })).bidders.pop()
    }

    fn checkpoint(&mut self) {
        for (key, value) in self.ledger.take_changes() {
            match value {
                Some(value) => self.records.insert(key, value),
                None => self.records.remove(&key),
            };
        }
    }

    fn restart(&mut self) {
        self.checkpoint();
        self.ledger = Ledger::from_records(&self.records).unwrap();
    }
}

fn bidder(id: &str, daily_budget: i64) -> BidderUpdate {
    BidderUpdate { id: id.into(), daily_budget_micros: Some(daily_budget), ..Default::default() }
}
