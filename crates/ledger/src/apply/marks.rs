//! Keeps a bidder that has a wallet from being created twice, and creates one without a move.
//!
//! Its account is on its wallet's shard, so the shard of its id keeps a *mark*. A new bidder takes two
//! entries: the id's shard *reserves* it with a mark that names the wallet, and the wallet's shard
//! opens the account. A reservation is never given up. Whoever finds one with no bidder opens an empty
//! account in that wallet, which can then be filled or moved like that of a deleted bidder.

use allot_api::v1::PutBiddersResponse;
use allot_auction::MAX_ID_BYTES;
use allot_protocol::pb::{Creation, Rejection, Reservation, Reserved, StoredMark, WalletMarks};
use allot_protocol::{DEFAULT_ZONE, Partition};

use crate::store::Key;
use crate::{AccountHandle, Ledger};

/// Of an id that is to have a few words added.
const STEM_BYTES: usize = MAX_ID_BYTES - 16;
/// So many are sure to have one in any partition.
const MOST_IDS: usize = 100_000;

impl Ledger {
    pub(super) fn reserve(&mut self, reservations: Vec<Reservation>) -> Reserved {
        let mut reserved = Reserved::default();
        for Reservation { bidder_id: id, wallet } in reservations {
            if self.accounts.find(&id).is_some() {
                continue;
            } else if self.owns(&id) {
                self.write_mark(&id, Some(StoredMark { wallet }));
                reserved.new_ids.push(id);
            } else if self.wallet_marks.contains_key(&id) {
                reserved.marked_ids.push(id);
            }
        }
        reserved
    }

    /// The empty accounts stay, even if the bidders are refused.
    pub(super) fn create(&mut self, creation: Creation) -> Result<PutBiddersResponse, Rejection> {
        let Creation { epoch, reservations, put } = creation;
        // Since that epoch, a bidder may have been created here and moved away, or its mark been lost.
        let is_late = self.last_move() > epoch || self.moves.fence > epoch;
        let is_here = |new: &Reservation| self.owns_partition(Partition::of_wallet(&new.wallet));
        if is_late || !reservations.iter().all(is_here) {
            return Err(Rejection::moved());
        }
        for Reservation { bidder_id, wallet } in reservations {
            if self.accounts.find(&bidder_id).is_none() {
                let bidder = self.open_account(&bidder_id, DEFAULT_ZONE);
                self.accounts.set_wallet(bidder, Some(wallet));
            }
        }
        self.put(put.unwrap_or_default())
    }

    /// The wallet that an id was reserved for. Its bidder may have gone to another since.
    pub(crate) fn reservation(&self, id: &str) -> Option<Reservation> {
        let mark = self.wallet_marks.get(id).filter(|mark| !mark.wallet.is_empty())?;
        Some(Reservation { bidder_id: id.into(), wallet: mark.wallet.clone() })
    }

    /// Only the shard that has the partition of a bidder's id keeps a mark of it.
    pub(crate) fn set_mark(&mut self, id: &str, has_wallet: bool) {
        match (has_wallet, self.wallet_marks.contains_key(id)) {
            (true, false) if self.has_partition(Partition::of_bidder(id)) => {
                self.write_mark(id, Some(StoredMark::default()))
            }
            (false, true) => self.write_mark(id, None),
            _ => {}
        }
    }

    fn write_mark(&mut self, id: &str, mark: Option<StoredMark>) {
        self.unsaved.push(Key::of_mark(id).with(mark.as_ref()));
        match mark {
            Some(mark) => self.wallet_marks.insert(id.into(), mark),
            None => self.wallet_marks.remove(id),
        };
    }

    /// Version 2 could create a bidder again on its id's shard, after that was lost. The second one is
    /// paused under another id, so that its spend stays in the reports.
    fn set_aside(&mut self, second: AccountHandle) -> Result<(), Rejection> {
        let id = self.accounts[second].id.to_string();
        let stem = &id[..id.floor_char_boundary(STEM_BYTES)];
        let is_free = |new: &String| {
            self.has_partition(Partition::of_bidder(new))
                && !self.wallet_marks.contains_key(new)
                && self.accounts.find(new).is_none()
        };
        let new_id = (2..MOST_IDS)
            .map(|number| format!("{stem} (copy {number})"))
            .find(is_free)
            .ok_or_else(Rejection::moved)?;
        self.accounts.edit(second, |account| account.terms.paused = true);
        self.set_mark(&new_id, self.accounts[second].terms.wallet.is_some());
        self.rename(second, &new_id).map_err(|cause| Rejection::internal(cause.to_string()))
    }

    /// Reservations, and the marks of the bidders whose accounts are here, may be newer than the list.
    pub(super) fn replace_marks(&mut self, marks: WalletMarks) -> Result<(), Rejection> {
        if self.epoch() != marks.epoch || self.is_handing_over() {
            return Err(Rejection::moved());
        }
        let elsewhere = marks.elsewhere.iter().filter_map(|at| marks.bidder_ids.get(*at as usize));
        for id in elsewhere {
            if let Some(second) = self.accounts.find(id).filter(|_| self.version >= 3) {
                self.set_aside(second)?;
            }
        }
        let plain = self.wallet_marks.iter().filter(|(_, mark)| mark.wallet.is_empty());
        let old: Vec<_> = plain.map(|(id, _)| (id.clone(), false)).collect();
        for (id, has_wallet) in
            old.into_iter().chain(marks.bidder_ids.into_iter().map(|id| (id, true)))
        {
            if self.accounts.find(&id).is_none() {
                self.set_mark(&id, has_wallet);
            }
        }
        Ok(())
    }
}
