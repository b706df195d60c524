//! A shard's state machine: bidders, bids, budgets, holds, days and remembered request ids.
//!
//! Every replica applies the same entries and must reach the same state, so nothing that
//! [`Ledger::apply`] does reads a clock, a time-zone database or a float, or depends on the order
//! of a hash map. The leader writes time and midnights into each entry with [`Ledger::stamp`],
//! and weights with [`Ledger::end_window`].
//! The ledger knows nothing of queries, Raft or disks: its state leaves and returns as keyed records.
//!
//! It is the arbiter. Routers race, so every charge is checked here, and checked before anything
//! is changed.

mod account;
mod allotments;
mod calendar;
mod catalog;
mod charge;
mod decide;
mod edit;
mod event;
mod memos;
mod read;
mod record;
mod restore;
mod serials;
mod time;
mod traffic;
mod verdicts;
mod view;
mod window;

use allot_auction::BidderId;
use allot_wire::pb::{self, command, outcome};
use allot_wire::{Settings, Signer, version};

pub use crate::account::{Account, Accounts, Handle};
use crate::allotments::Allotments;
use crate::calendar::Calendar;
pub use crate::catalog::Amount;
use crate::catalog::Catalog;
use crate::memos::Memos;
pub use crate::record::{BadRecord, Change};
pub use crate::restore::backup_parts;
use crate::serials::Serials;
use crate::traffic::Traffic;
pub use crate::view::{BidsChanged, Touched};
pub use crate::window::WINDOW_SECONDS;

/// One shard's replicated state.
#[derive(Default)]
pub struct Ledger {
    charter: Option<pb::Charter>,
    signers: Vec<Signer>,
    settings: Settings,
    cluster: Option<pb::ClusterIdentity>,
    /// As it is stored: 0 for version 1.
    version: u32,
    /// Log time, in seconds since 1970. Only a repair takes it back.
    now: i64,
    /// The seconds that repairs have taken it back.
    rewound: i64,
    /// Counts the seconds of log time, but a jump only as one. Request ids expire by it, so that a
    /// clock that catches up cannot cut their window short.
    steady: i64,
    calendar: Calendar,
    accounts: Accounts,
    catalog: Catalog,
    serials: Serials,
    /// The open window, counted from 1970.
    window: i64,
    traffic: Traffic,
    allotments: Allotments,
    /// The [`pb::Plan`] in force for each request id.
    plans: Memos,
    /// The [`pb::StoredVerdicts`] for each block of keyed charges.
    verdicts: Memos,
    restore: Option<pb::StoredRestore>,
    /// Records from a backup that the next checkpoint has yet to save.
    restored: Vec<Change>,
}

impl Ledger {
    /// `None` until the shard is founded.
    pub fn layout(&self) -> Option<&pb::Layout> {
        self.charter.as_ref()?.layout.as_ref()
    }

    /// A random number that this shard has had since it was founded.
    pub fn founding(&self) -> Option<u32> {
        Some(self.charter.as_ref()?.keys.first()?.id)
    }

    /// `None` until a router has seen all of the cluster's shards.
    pub fn cluster(&self) -> Option<&pb::ClusterIdentity> {
        self.cluster.as_ref()
    }

    /// Nothing that it stores or logs is of a later version.
    pub fn version(&self) -> u32 {
        version::read(self.version)
    }

    /// Makes the log entry for a command. The leader alone calls this.
    pub fn stamp(&self, time: i64, command: pb::Command) -> pb::Entry {
        let later = time.max(self.now);
        let (time, days) = match &command.kind {
            Some(command::Kind::Rewind(_)) => (time, self.calendar.all_at(time)),
            Some(command::Kind::Put(put)) => {
                let named = put.bidders.iter().flat_map(|it| it.time_zone.as_deref());
                (later, self.calendar.news(later, named))
            }
            _ => (later, self.calendar.news(later, std::iter::empty())),
        };
        let version = match command.kind {
            Some(command::Kind::Found(_)) => version::current(),
            Some(command::Kind::Upgrade(version)) => version,
            _ => version::OLDEST,
        };
        let (version, rewound_seconds) = (version.max(self.version), self.rewound);
        pb::Entry {
            time,
            days,
            version,
            rewound_seconds,
            command: Some(command),
            ..Default::default()
        }
    }

    /// Applies a committed entry. The caller has checked that this program has its version.
    pub fn apply(&mut self, mut entry: pb::Entry) -> pb::Outcome {
        self.version = self.version.max(entry.version);
        let kind = entry.command.take().and_then(|command| command.kind);
        let is_timely = entry.rewound_seconds == self.rewound;
        if is_timely && !matches!(kind, Some(command::Kind::Rewind(_))) {
            self.advance(&mut entry);
        }
        let kind = kind.and_then(|kind| match kind {
            command::Kind::Found(charter) => {
                self.found(charter);
                None
            }
            command::Kind::Bill(_)
            | command::Kind::Put(_)
            | command::Kind::Delete(_)
            | command::Kind::Allot(_)
            | command::Kind::Rewind(_)
                if self.is_restoring() =>
            {
                Some(outcome::Kind::Rejected(pb::Rejection::not_now(restore::UNDER_WAY)))
            }
            command::Kind::Charge(charges) => Some(outcome::Kind::Charged(self.charge(&charges))),
            command::Kind::Decide(decisions) => {
                Some(outcome::Kind::Decided(self.decide(&decisions)))
            }
            command::Kind::Bill(events) => Some(outcome::Kind::Billed(self.bill(&events))),
            command::Kind::Put(put) => {
                Some(self.put(put).map_or_else(outcome::Kind::Rejected, outcome::Kind::Put))
            }
            command::Kind::Delete(delete) => {
                self.delete(&delete.id).err().map(outcome::Kind::Rejected)
            }
            command::Kind::Configure(settings) => {
                self.configure(settings);
                Some(outcome::Kind::Configured(*self.settings))
            }
            command::Kind::Allot(plan) => Some(outcome::Kind::Allotted(self.allot(plan))),
            command::Kind::Profile(profile) => {
                self.traffic.give(&profile.traffic).err().map(outcome::Kind::Rejected)
            }
            command::Kind::Restore(part) => self.take_part(part).err().map(outcome::Kind::Rejected),
            command::Kind::Upgrade(_) => None,
            command::Kind::Identify(cluster) => {
                self.identify(cluster);
                self.cluster.clone().map(outcome::Kind::Identified)
            }
            command::Kind::Rewind(_) => {
                let seconds = if is_timely { self.rewind(entry.time, entry.days) } else { 0 };
                Some(outcome::Kind::Rewound(seconds))
            }
        });
        pb::Outcome { kind }
    }

    /// The first charter stands: two leaders in a row may each have proposed one.
    fn found(&mut self, charter: pb::Charter) {
        if self.charter.is_none() && charter.layout.as_ref().is_some_and(pb::Layout::is_whole) {
            self.signers = charter.keys.iter().map(Signer::new).collect();
            self.charter = Some(charter);
        }
    }

    fn identify(&mut self, cluster: pb::ClusterIdentity) {
        let own = self.layout().and_then(|it| cluster.foundings.get(it.shard as usize).copied());
        let follows = |old: &pb::ClusterIdentity| old.id == cluster.id && old.epoch < cluster.epoch;
        if own == self.founding() && self.cluster.as_ref().is_none_or(follows) {
            self.cluster = Some(cluster);
        }
    }

    fn configure(&mut self, settings: allot_api::v1::Settings) {
        let policy = self.settings.policy;
        if settings.version > self.settings.version {
            self.settings = settings.try_into().unwrap_or(self.settings);
        }
        if self.settings.policy != policy {
            self.accounts.restart_weights();
        }
    }

    fn owns(&self, id: &BidderId) -> bool {
        self.layout().is_some_and(|it| it.owner_of_bidder(id.as_str()).0 == it.shard as usize)
    }
}
