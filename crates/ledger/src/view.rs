//! What scoring reads of a ledger, and how it learns what has changed.

use std::sync::Arc;

use allot_api::v1::Bid;
use allot_auction::Purse;
use allot_wire::Settings;
use allot_wire::pb::RequestKey;

use crate::Ledger;
use crate::account::{Accounts, Handle};

/// What a request id is taken to need of memory, and what ids may have however few are allowed.
const ID_BYTES: usize = 128;
const LEAST_ID_BYTES: usize = 32 << 20;

/// What has changed since [`Ledger::take_touched`] was last called.
#[derive(Debug, Default)]
pub struct Touched {
    pub accounts: Vec<Handle>,
    /// In order.
    pub bids: Vec<BidsChanged>,
}

#[derive(Clone, Copy, Debug)]
pub struct BidsChanged {
    pub bidder: Handle,
    /// Its terms changed too, so its old bids must not be used with them.
    pub with_terms: bool,
}

impl Ledger {
    pub fn take_touched(&mut self) -> Touched {
        Touched { accounts: self.accounts.take_touched(), bids: self.catalog.take_changed() }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The count of seconds that request ids expire by.
    pub fn steady_time(&self) -> i64 {
        self.steady
    }

    /// The open window, counted from 1970.
    pub fn window(&self) -> i64 {
        self.window
    }

    pub fn accounts(&self) -> &Accounts {
        &self.accounts
    }

    pub fn bids(&self, bidder: Handle) -> Arc<Vec<Bid>> {
        self.catalog.share(bidder)
    }

    /// A bidder's money now, after pacing.
    pub fn purse(&self, bidder: Handle) -> Purse {
        let account = &self.accounts[bidder];
        let left = account.left_at(self.now, &self.calendar);
        Purse::new(account.today.budget, account.committed(), left)
    }

    /// The bidders that the plan of `forecast` gives a normalized query to now.
    pub fn planned(&self, query: &str) -> impl Iterator<Item = Handle> {
        self.allotments.drawn(query, self.now)
    }

    /// The encoded plan that is in force for a request id.
    pub fn recorded(&self, key: RequestKey) -> Option<&[u8]> {
        self.plans.get((key.high, key.low))
    }

    /// Whether request ids take all the memory that `max_request_ids` allows them. Ids of answers
    /// with many ads reach that before their count does.
    pub fn ids_fill_their_memory(&self) -> bool {
        self.plans.bytes() >= LEAST_ID_BYTES.max(ID_BYTES * self.settings.max_request_ids as usize)
    }
}
