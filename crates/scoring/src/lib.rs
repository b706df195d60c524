//! Finds a shard's best offers on a query. It only reads the ledger, and keeps its caches to itself.
//!
//! A [`Scorer`] has an index of the ledger's bids by keyword (`index`), and each bidder as an
//! auction sees it (`cache`). A request's queries are grouped by what they match (`lists`), the bids
//! of each group are walked once (`matcher`), and the best become the reply (`score`, `reply`).
//!
//! A replica shares one thread between this and Raft, so nothing here may take long. Work is counted
//! in *steps*, each about as much as passing over one bid. Indexing and scoring both stop after a
//! fixed number of them, and go on in a later call. No clock is read, so a simulator can run it.
//!
//! A bid that causes a panic is left out of the index, and a query that does fails alone (`isolate`).

mod blocked;
mod cache;
mod context;
mod diagnose;
mod explain;
mod index;
mod isolate;
mod lists;
mod matcher;
mod reply;
mod samples;
mod score;

use allot_ledger::{ChangedBidders, Ledger};

use crate::cache::ScoreCache;
use crate::diagnose::RecentSamples;
use crate::index::BidIndex;

/// What scoring keeps beside one ledger.
#[derive(Default)]
pub struct Scorer {
    index: BidIndex,
    cache: ScoreCache,
    /// Only a leader is sent any.
    samples: RecentSamples,
    /// An interval, and the queries that have been scored in it.
    traffic: (i64, u64),
    steps: usize,
    /// For how many more requests it expects small ones among them.
    expects_small: u8,
}

impl Scorer {
    /// Takes in what has changed in the ledger. Call it before anything else reads that.
    pub fn observe(&mut self, ledger: &Ledger, ChangedBidders { accounts, bids }: ChangedBidders) {
        self.cache.grow(ledger.accounts().handle_count());
        accounts.into_iter().for_each(|bidder| self.cache.forget(bidder));
        for change in bids {
            self.cache.forget(change.bidder);
            self.index.enqueue(change);
        }
    }

    /// Indexes some of the bids that have changed. Until all of a bidder's new bids are in the
    /// index, its old ones count, or none if its terms changed with them.
    pub fn index_some(&mut self, ledger: &Ledger) {
        self.steps += self.index.work(ledger, |bidder| self.cache.forget(bidder));
    }

    /// [`Scorer::observe`], and then all the indexing, for a caller that nobody waits for.
    pub fn catch_up(&mut self, ledger: &mut Ledger) {
        let changed = ledger.take_changed_bidders();
        self.observe(ledger, changed);
        while self.has_bids_to_index() {
            self.index_some(ledger);
        }
    }

    /// Call after a panic in an explanation or a diagnosis.
    pub fn clear_cache(&mut self) {
        self.cache.forget_all();
    }

    pub fn has_bids_to_index(&self) -> bool {
        self.index.has_work()
    }

    /// How many changes of bids have been observed, and how many of those are in force.
    pub fn changes(&self) -> (u64, u64) {
        self.index.changes()
    }

    /// The queries scored in the ledger's open interval. Only a leader has any, and it logs the count.
    pub fn queries(&self, ledger: &Ledger) -> u64 {
        if self.traffic.0 == ledger.interval() { self.traffic.1 } else { 0 }
    }

    pub fn count_queries(&mut self, ledger: &Ledger, queries: u64) {
        self.traffic = (ledger.interval(), self.queries(ledger) + queries);
    }

    /// The steps of work done so far.
    pub fn steps(&self) -> usize {
        self.steps
    }
}
