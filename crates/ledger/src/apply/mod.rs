//! Applies committed entries. Each command is checked before it changes anything.

mod bidders;
mod bids;
mod charge;
mod events;
mod marks;
mod moves;
mod plan;
mod record_ids;
mod refund;
mod restore;
mod time;
mod wallets;

use allot_api::v1;
use allot_auction::Micros;
use allot_protocol::pb::command::Kind as Command;
use allot_protocol::pb::outcome::Kind as Outcome;
use allot_protocol::pb::{self, ClusterIdentity, Entry, Rejection};

use crate::{AccountHandle, Ledger};

impl Ledger {
    /// The caller has checked that this program has the entry's version.
    pub fn apply(&mut self, mut entry: Entry) -> pb::Outcome {
        self.version = self.version.max(entry.version);
        let command = entry.command.take().and_then(|command| command.kind);
        // The time of an entry that was made before a repair counts for nothing.
        let is_timely = entry.rewound_seconds == self.rewound;
        if is_timely && !matches!(command, Some(Command::Rewind(_))) {
            self.advance(&mut entry);
        }
        let outcome = command.map_or(Ok(None), |it| self.run(it, is_timely.then_some(entry)));
        pb::Outcome { kind: outcome.unwrap_or_else(|it| Some(Outcome::Rejected(it))) }
    }

    /// `entry` is the command's own, if its time counts. Some commands have no outcome but success.
    fn run(
        &mut self,
        command: Command,
        entry: Option<Entry>,
    ) -> Result<Option<Outcome>, Rejection> {
        use Command::*;
        Ok(match command {
            Bill(_) | Put(_) | Delete(_) | PutPlan(_) | Rewind(_) | MoveStep(_) | PutWallet(_)
            | Credit(_) | Withdraw(_) | Refund(_) | MarkWalletBidders(_) | EditBids(_)
            | Reserve(_) | Create(_)
                if self.is_restoring() =>
            {
                return Err(Rejection::not_now(restore::UNDER_WAY));
            }
            // Some bidders would keep their old shares, or have them twice.
            PutPlan(_) if self.is_handing_over() => {
                return Err(Rejection::moved());
            }
            PutPlan(_) | Restore(_) if self.is_recovering() => return Err(Rejection::moved()),
            Fence(epoch) => Some(Outcome::MoveProgress(self.fence(epoch))),
            Reopen(join) => self.reopen(join).map(|()| None)?,
            Reserve(new) => Some(Outcome::Reserved(self.reserve(new.reservations))),
            Create(creation) => Some(Outcome::Put(self.create(creation)?)),
            MoveStep(step) => Some(Outcome::MoveProgress(self.take_step(step)?)),
            CountQueries(counts) => {
                let given = Some(counts.start_time).filter(|it| (1..self.now).contains(it));
                self.history.add(v1::QuarterHour {
                    start_time: given.unwrap_or(self.now),
                    billed_micros: 0,
                    ..counts
                });
                None
            }
            PinLeader(member) => {
                self.pinned_leader = member;
                None
            }
            Charge(charges) => Some(Outcome::Charged(self.charge(&charges))),
            RecordIds(records) => Some(Outcome::Recorded(self.record_ids(&records))),
            Bill(events) => Some(Outcome::Billed(self.bill(&events))),
            Put(put) => Some(Outcome::Put(self.put(put)?)),
            EditBids(edit) => Some(Outcome::BidsEdited(self.edit_bids(edit)?)),
            PutWallet(put) => Some(Outcome::WalletChanged(self.put_wallet(put)?)),
            Credit(credit) => Some(Outcome::WalletChanged(self.credit(credit)?)),
            Withdraw(withdrawal) => Some(Outcome::WalletChanged(self.withdraw(withdrawal)?)),
            Refund(refund) => Some(Outcome::Refunded(self.refund(refund)?)),
            MarkWalletBidders(marks) => self.replace_marks(marks).map(|()| None)?,
            Delete(delete) => self.delete(&delete.id).map(|()| None)?,
            Configure(settings) => Some(Outcome::Configured(self.configure(settings))),
            PutPlan(part) => Some(Outcome::PlanPut(self.put_plan(part)?)),
            Profile(it) => {
                self.accounts.mark_all_changed();
                self.traffic.give(&it.traffic).map(|()| None).map_err(Rejection::invalid)?
            }
            Restore(part) => self.take_part(part).map(|()| None)?,
            Identify(cluster) => self.identify(cluster).map(Outcome::Identified),
            Rewind(_) => {
                Some(Outcome::Rewound(entry.map_or(0, |it| self.rewind(it.time, it.days))))
            }
            Bootstrap(config) => {
                self.set_bootstrap(config);
                None
            }
            // Its entry has raised the version.
            Upgrade(_) => None,
        })
    }

    /// Call once an account has been billed.
    #[inline]
    fn take_in_bill(&mut self, bidder: AccountHandle, billed: Micros) {
        self.accounts.bill_wallet(bidder, billed);
        if billed > Micros::ZERO && self.version >= 2 {
            self.history.add(v1::QuarterHour {
                start_time: self.now,
                billed_micros: billed.get(),
                ..Default::default()
            });
        }
    }

    /// Returns the identity that is in force.
    fn identify(&mut self, cluster: ClusterIdentity) -> Option<ClusterIdentity> {
        let own = self.layout().and_then(|it| cluster.incarnations.get(it.shard as usize).copied());
        let follows = |old: &ClusterIdentity| old.id == cluster.id && old.epoch < cluster.epoch;
        if own == self.incarnation() && self.cluster.as_ref().is_none_or(follows) {
            self.close_if_it_replaces_a_shard(&cluster);
            self.cluster = Some(cluster);
        }
        self.cluster.clone()
    }

    /// Returns the settings that are in force.
    fn configure(&mut self, settings: v1::Settings) -> v1::Settings {
        let before = self.settings;
        if settings.version > self.settings.version {
            self.settings = settings.try_into().unwrap_or(self.settings);
        }
        if self.settings.policy != before.policy {
            self.accounts.restart_weights();
        }
        if self.settings.variants() != before.variants() {
            self.bids.mark_all_changed();
        }
        if self.settings.learns() && !before.learns() {
            self.learning.since = self.token_time();
        }
        if self.settings.default_click_rate_ppm != before.default_click_rate_ppm {
            for bidder in self.accounts.handles() {
                if self.learning.of(bidder).is_some()
                    && self.owns_account(self.accounts[bidder].id.as_str())
                {
                    self.relearn(bidder, &self.bids.of(bidder).clone());
                }
            }
        }
        self.learning.epoch += u64::from(self.settings.learns() || before.learns());
        *self.settings
    }
}
