//! A ledger with its scorer and its checkpoint, driven as a leader drives them.

use std::collections::BTreeMap;

use allot_api::v1::{GetReportRequest, ListBiddersRequest, ListWalletsRequest};
use allot_ledger::Ledger;
use allot_protocol::ShardId;
use allot_protocol::pb::{
    BootstrapConfig, Command, Entry, Layout, Read, ReadResult, TokenKey, command, outcome, read,
};
use allot_scoring::Scorer;

/// Noon on 1 March 2026.
pub const START: i64 = 1_772_366_400;

#[derive(Default)]
pub struct Shard {
    pub ledger: Ledger,
    pub scorer: Scorer,
    records: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Shard {
    pub fn new() -> Self {
        let mut shard = Self::default();
        let config = BootstrapConfig { layout: Some(Self::layout()), keys: vec![Self::key()] };
        shard.log(START, command::Kind::Bootstrap(config).into());
        shard
    }

    pub fn layout() -> Layout {
        Layout::initial(ShardId::FIRST, 1)
    }

    pub fn key() -> TokenKey {
        TokenKey::from_random([1; 36])
    }

    pub fn apply(&mut self, command: command::Kind) -> Option<outcome::Kind> {
        self.log(self.ledger.now(), command.into())
    }

    pub fn wait(&mut self, seconds: i64) {
        self.log(self.ledger.now().saturating_add(seconds), Command::default());
    }

    fn log(&mut self, time: i64, command: Command) -> Option<outcome::Kind> {
        let interval_end = self.ledger.end_interval(time, self.scorer.queries(&self.ledger));
        let outcome = self.ledger.apply(Entry { interval_end, ..self.ledger.stamp(time, command) });
        self.scorer.catch_up(&mut self.ledger);
        outcome.kind
    }

    pub fn read(&self, kind: read::Kind) -> ReadResult {
        self.ledger.read(&Read { kind: Some(kind), epoch: 0 })
    }

    /// The bidders, the wallets, and the report by each of its breakdowns.
    pub fn read_all(&self) -> Vec<ReadResult> {
        let page_size = 100;
        let report = |by| GetReportRequest { page_size, by, ..Default::default() };
        let lists = [
            read::Kind::Bidders(ListBiddersRequest { page_size, ..Default::default() }),
            read::Kind::Wallets(ListWalletsRequest { page_size, ..Default::default() }),
        ];
        let reports = (0..=4).map(report).map(read::Kind::Report);
        lists.into_iter().chain(reports).map(|kind| self.read(kind)).collect()
    }

    /// Goes on from a checkpoint, and gives what was to be read before and after.
    pub fn restart(&mut self) -> [Vec<ReadResult>; 2] {
        for (key, value) in self.ledger.take_changes() {
            match value {
                Some(value) => self.records.insert(key, value),
                None => self.records.remove(&key),
            };
        }
        let before = self.read_all();
        self.ledger = Ledger::from_records(&self.records).expect("a checkpoint can be loaded");
        self.scorer = Scorer::default();
        self.scorer.catch_up(&mut self.ledger);
        [before, self.read_all()]
    }
}
