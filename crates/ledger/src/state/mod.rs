//! The ledger's state, and what others may read of it.

pub mod account;
pub mod bids;
pub mod breakdown;
pub mod calendar;
pub mod dedup;
pub mod expiring_map;
pub mod frequency;
pub mod interval;
pub mod learning;
mod moves;
pub mod plan;
pub mod serials;
mod size;
pub mod traffic;
pub mod wallet;

use std::collections::BTreeMap;

use allot_api::v1::{Bid, Billing, Exclusion};
use allot_auction::{ClickRate, Funds, Micros};
use allot_protocol::pb::{
    BootstrapConfig, ClusterIdentity, Layout, RequestKey, StoredMark, StoredMoves, StoredRestore,
    TokenKey,
};
use allot_protocol::{History, Settings, Signer, version};

use self::account::Moment;
pub use self::account::{Account, AccountHandle, Accounts};
use self::bids::BidLists;
pub use self::bids::{BidAmount, Bids, BidsChanged, BidsEdit};
use self::calendar::Calendar;
use self::expiring_map::ExpiringMap;
pub use self::frequency::Frequency;
pub use self::interval::INTERVAL_SECONDS;
use self::learning::{Learning, LearningTime};
use self::plan::Plan;
use self::serials::Serials;
use self::traffic::Traffic;
use crate::store::Change;

/// The memory that each allowed request id may take, and the least that all of them may.
const ID_BYTES: usize = 128;
const LEAST_ID_BYTES: usize = 32 << 20;

/// One shard's replicated state.
#[derive(Default)]
pub struct Ledger {
    pub(crate) bootstrap: Option<BootstrapConfig>,
    /// One for each key in `bootstrap`.
    pub(crate) signers: Vec<Signer>,
    /// The id of the key that signs, if that is not the shard's own. A shard that joins a cluster signs
    /// with a key that earlier backups have, so that its tokens are valid after they are restored.
    pub(crate) signing_key: Option<u32>,
    /// That of the backup which the cluster was restored from. It counts until a shard is lost.
    pub(crate) restored_generation: u16,
    pub(crate) settings: Settings,
    pub(crate) cluster: Option<ClusterIdentity>,
    /// As it is stored: 0 for version 1.
    pub(crate) version: u32,
    /// Log time, in seconds since 1970. Only a repair takes it back.
    pub(crate) now: i64,
    /// The seconds that repairs have taken it back.
    pub(crate) rewound: i64,
    /// Advances with log time, but by at most one second for each entry. Request ids expire by it,
    /// so a clock that jumps cannot expire them early.
    pub(crate) monotonic: i64,
    pub(crate) calendar: Calendar,
    pub(crate) accounts: Accounts,
    /// The bidders whose ids are in this shard's partitions, and that have a wallet. Their accounts are
    /// wherever that is, so the mark keeps this shard from opening a second.
    pub(crate) wallet_marks: BTreeMap<String, StoredMark>,
    pub(crate) bids: BidLists,
    pub(crate) serials: Serials,
    /// The open pacing interval.
    pub(crate) interval: i64,
    pub(crate) traffic: Traffic,
    /// What this shard has billed, and on shard 0 the cluster's queries too.
    pub(crate) history: History,
    pub(crate) plan: Plan,
    pub(crate) learning: Learning,
    pub(crate) frequency: Frequency,
    /// The encoded `IdempotencyRecord` that is in force for each request id.
    pub(crate) request_ids: ExpiringMap,
    /// The encoded results of each [block](dedup::DedupBlock) of keyed charges.
    pub(crate) charge_results: ExpiringMap,
    pub(crate) restore: Option<StoredRestore>,
    pub(crate) moves: StoredMoves,
    /// The copy of what is leaving: each `MovePart`, encoded.
    pub(crate) move_parts: Vec<Vec<u8>>,
    pub(crate) pinned_leader: u64,
    /// For the next checkpoint, before all its other changes.
    pub(crate) unsaved: Vec<Change>,
}

/// What has changed since [`Ledger::take_changed_bidders`] was last called.
#[derive(Debug, Default)]
pub struct ChangedBidders {
    pub accounts: Vec<AccountHandle>,
    /// In order.
    pub bids: Vec<BidsChanged>,
}

impl Ledger {
    /// `None` until the shard is founded.
    pub fn layout(&self) -> Option<&Layout> {
        self.bootstrap.as_ref()?.layout.as_ref()
    }

    /// A random number that this shard has had since it was founded.
    pub fn incarnation(&self) -> Option<u32> {
        Some(self.bootstrap.as_ref()?.keys.first()?.id)
    }

    pub(crate) fn signing_key(&self) -> Option<&TokenKey> {
        TokenKey::signing(&self.bootstrap.as_ref()?.keys, self.signing_key)
    }

    /// `None` until a router has seen all of the cluster's shards.
    pub fn cluster(&self) -> Option<&ClusterIdentity> {
        self.cluster.as_ref()
    }

    /// Nothing that it stores or logs is of a later version.
    pub fn version(&self) -> u32 {
        version::read(self.version)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Log time.
    pub fn now(&self) -> i64 {
        self.now
    }

    /// The time that tokens, holds and billed events go by. It is log time plus all that repairs have
    /// taken off, so it never goes back: an expired token that became valid could be billed again.
    pub(crate) fn token_time(&self) -> i64 {
        self.now + self.rewound
    }

    /// The count of seconds that request ids expire by.
    pub fn monotonic_time(&self) -> i64 {
        self.monotonic
    }

    /// The open pacing interval, counted from 1970.
    pub fn interval(&self) -> i64 {
        self.interval
    }

    pub fn is_restoring(&self) -> bool {
        self.restore.is_some_and(|restore| !restore.done)
    }

    pub fn accounts(&self) -> &Accounts {
        &self.accounts
    }

    pub fn bids(&self, bidder: AccountHandle) -> &Bids {
        self.bids.of(bidder)
    }

    /// Whether it has any bidder or wallet.
    pub fn has_accounts(&self) -> bool {
        self.accounts.count() > 0
            || !self.accounts.wallets.is_empty()
            || !self.wallet_marks.is_empty()
    }

    /// What a bidder's wallet has beyond its holds, if it has one.
    #[inline]
    pub fn wallet_left(&self, bidder: AccountHandle) -> Option<Micros> {
        self.accounts.wallet_of(bidder).map(|wallet| wallet.left())
    }

    /// A little more than that. When it changes, the bidder is among those that have changed.
    pub fn wallet_ceiling(&self, bidder: AccountHandle) -> Option<Micros> {
        self.accounts.wallet_of(bidder).map(|wallet| wallet.ceiling())
    }

    /// Version 1 had none, and its entries must apply as they did.
    #[inline]
    pub(crate) fn keeps_breakdowns(&self) -> bool {
        self.version >= 2 && self.settings.breakdown_days() > 0
    }

    /// A bidder's money now, after pacing. It leaves the wallet out.
    pub fn funds(&self, bidder: AccountHandle) -> Funds {
        self.accounts[bidder].funds_at(self.moment())
    }

    pub(crate) fn moment(&self) -> Moment<'_> {
        Moment { now: self.now, calendar: &self.calendar, traffic: &self.traffic }
    }

    /// Why a bidder neither wins nor sets a price now, whatever its money.
    pub fn inactive_reason(&self, bidder: AccountHandle) -> Option<Exclusion> {
        self.accounts[bidder].inactive_reason(self.moment())
    }

    pub(crate) fn learning_time(&self) -> LearningTime {
        LearningTime {
            interval: self.interval,
            start: self.interval * INTERVAL_SECONDS + self.rewound,
        }
    }

    /// What gives the rates of a bidder's bids, if those are learned.
    pub fn learned_rates(&self, bidder: AccountHandle) -> Option<impl Fn(&Bid) -> ClickRate> {
        let learns =
            self.settings.learns() && self.accounts[bidder].terms.billing == Billing::Click;
        let rates =
            learns.then(|| self.learning.of(bidder).map(|it| it.rates(self.learning_time())))?;
        Some(move |bid: &Bid| {
            let first = self.settings.first_rate(bid.click_rate_ppm);
            rates.as_ref().map_or(first, |rates| rates.of(bid, first))
        })
    }

    /// Rises whenever learned rates may have changed. It is 0 while all rates have been the given ones.
    pub fn rates_epoch(&self) -> u64 {
        self.learning.epoch
    }

    pub fn frequency(&self) -> &Frequency {
        &self.frequency
    }

    /// Whether capped bidders are kept from the users that they have no count for.
    pub fn has_no_room_for_users(&self) -> bool {
        self.frequency.users() >= self.settings.max_capped_users as usize
    }

    /// The bidders that the plan of `forecast` gives a normalized query to now.
    pub fn planned(&self, query: &str) -> impl Iterator<Item = AccountHandle> {
        self.plan.drawn(query, self.now)
    }

    /// The encoded `IdempotencyRecord` that is in force for a request id.
    pub fn recorded(&self, key: RequestKey) -> Option<&[u8]> {
        self.request_ids.get((key.high, key.low))
    }

    /// Whether request ids take all the memory that `max_request_ids` allows them. Ids of answers
    /// with many ads reach that before their count does.
    pub fn ids_fill_their_memory(&self) -> bool {
        let allowed = LEAST_ID_BYTES.max(ID_BYTES * self.settings.max_request_ids as usize);
        self.request_ids.bytes() >= allowed
    }

    /// For the scorer, which keeps an index and a cache beside the ledger.
    pub fn take_changed_bidders(&mut self) -> ChangedBidders {
        ChangedBidders { accounts: self.accounts.take_changed(), bids: self.bids.take_changed() }
    }

    /// The member that an operator last asked to lead.
    pub fn pinned_leader(&self) -> u64 {
        self.pinned_leader
    }

    /// The first configuration stands: two leaders in a row may each have proposed one.
    pub(crate) fn set_bootstrap(&mut self, config: BootstrapConfig) {
        if self.bootstrap.is_none() && config.layout.as_ref().is_some_and(Layout::is_whole) {
            self.signers = config.keys.iter().map(Signer::new).collect();
            self.bootstrap = Some(config);
        }
    }
}
