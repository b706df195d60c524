//! A ledger with every bidder on it and no Raft around it: whoever calls is its leader.

use std::collections::BTreeMap;

use allot_api::v1::{
    self, Bidder, BidderUpdate, CreditWalletRequest, ListBiddersRequest, PutBiddersRequest,
    PutWalletRequest,
};
use allot_auction::{Market, Micros};
use allot_ledger::{INTERVAL_SECONDS, Ledger};
use allot_protocol::pb::{
    BootstrapConfig, Command, Entry, Layout, Read, TokenKey, command, outcome, read,
};
use allot_protocol::{AuctionParams, Settings, ShardId};
use allot_scoring::Scorer;

use crate::Error;
use crate::log::DAY_SECONDS;

pub(crate) struct LocalLedger {
    ledger: Ledger,
    scorer: Scorer,
}

impl LocalLedger {
    pub fn layout() -> Layout {
        Layout::initial(ShardId(0), 1)
    }

    /// Its tokens never leave the process, so the key need be no secret.
    pub fn key() -> TokenKey {
        TokenKey::from_random([1; 36])
    }

    /// A wallet that has no balance in `wallets` limits nothing.
    pub fn open(
        mut bidders: Vec<BidderUpdate>,
        wallets: &BTreeMap<String, Micros>,
        settings: Settings,
        time: i64,
    ) -> Result<Self, Error> {
        let mut ledger = Self { ledger: Ledger::default(), scorer: Scorer::default() };
        ledger.jump_to(time);
        ledger.command(command::Kind::Bootstrap(BootstrapConfig {
            layout: Some(Self::layout()),
            keys: vec![Self::key()],
        }))?;
        ledger.command(command::Kind::Configure(v1::Settings {
            breakdown_days: Some(0),
            ..*settings
        }))?;
        for (id, balance) in wallets {
            ledger.command(command::Kind::PutWallet(PutWalletRequest {
                id: id.clone(),
                ..Default::default()
            }))?;
            let credit = CreditWalletRequest {
                id: id.clone(),
                amount_micros: balance.get(),
                ..Default::default()
            };
            ledger.command(command::Kind::Credit(credit))?;
        }
        for bidder in &mut bidders {
            bidder.wallet.take_if(|id| !wallets.contains_key(id));
        }
        ledger.command(command::Kind::Put(PutBiddersRequest { bidders }))?;
        Ok(ledger)
    }

    pub fn command(&mut self, kind: command::Kind) -> Result<Option<outcome::Kind>, Error> {
        match self.log(self.ledger.now(), kind.into()) {
            Some(outcome::Kind::Rejected(rejection)) => Err(Error::Refused(rejection.message)),
            outcome => Ok(outcome),
        }
    }

    fn log(&mut self, time: i64, command: Command) -> Option<outcome::Kind> {
        let interval_end = self.ledger.end_interval(time, self.scorer.queries(&self.ledger));
        self.ledger.apply(Entry { interval_end, ..self.ledger.stamp(time, command) }).kind
    }

    pub fn jump_to(&mut self, time: i64) {
        self.log(time, Command::default());
    }

    /// Ends each interval on the way, as an idle leader would. Weights start afresh at midnight, so
    /// those more than a day back can be skipped.
    pub fn wait_until(&mut self, time: i64) {
        let mut now = self.ledger.now().max(time - DAY_SECONDS);
        while now < time {
            now = next_interval(now).min(time);
            self.jump_to(now);
        }
    }

    /// A market with a complete list for each request, and its contenders' revisions. The
    /// requests stand for `queries` queries.
    pub fn market(&mut self, requests: &[&AuctionParams], queries: u64) -> (Market, Vec<u64>) {
        self.scorer.catch_up(&mut self.ledger);
        self.scorer.count_queries(&self.ledger, queries);
        self.scorer
            .market(&self.ledger, requests.iter().map(|it| it.filter(self.ledger.settings())))
    }

    /// In tie order.
    pub fn bidders(&self) -> Vec<Bidder> {
        let all = ListBiddersRequest { page_size: u32::MAX, page_token: String::new() };
        self.ledger.read(&Read { kind: Some(read::Kind::Bidders(all)), epoch: 0 }).bidders
    }
}

fn next_interval(time: i64) -> i64 {
    (time.div_euclid(INTERVAL_SECONDS) + 1) * INTERVAL_SECONDS
}
