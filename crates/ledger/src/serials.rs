//! The showings that have had an impression or a click: one bit each, while their tokens are good.

use std::collections::{BTreeMap, BTreeSet};

use allot_api::v1::EventKind;
use allot_wire::pb::StoredSerials;

use crate::account::{Accounts, Handle};
use crate::record::{Change, Key, Kind};

const WORDS_PER_PAGE: usize = 16;
const SERIALS_PER_PAGE: u64 = WORDS_PER_PAGE as u64 * 64;
const SWEEP_SECONDS: i64 = 60;

type PageId = (Handle, Kind, u64);

#[derive(Debug, Default)]
pub struct Serials {
    pages: BTreeMap<PageId, StoredSerials>,
    unsaved: BTreeSet<PageId>,
}

impl Serials {
    /// Remembers an event at least until `until`, and says whether it is new.
    pub fn first_sight(
        &mut self,
        bidder: Handle,
        kind: EventKind,
        serial: u64,
        until: i64,
    ) -> bool {
        let kind = if kind == EventKind::Click { Kind::Clicks } else { Kind::Impressions };
        let id = (bidder, kind, serial / SERIALS_PER_PAGE);
        let page = self.pages.entry(id).or_default();
        page.bits.resize(WORDS_PER_PAGE, 0);
        let word = &mut page.bits[(serial % SERIALS_PER_PAGE / 64) as usize];
        let bit = 1 << (serial % 64);
        if *word & bit != 0 {
            return false;
        }
        *word |= bit;
        page.until = page.until.max(until);
        self.unsaved.insert(id);
        true
    }

    /// Drops the pages whose tokens have all expired, once in each minute of log time.
    pub fn forget(&mut self, before: i64, now: i64) {
        if before / SWEEP_SECONDS < now / SWEEP_SECONDS {
            let expired = self.pages.extract_if(.., |_, page| page.until < now);
            self.unsaved.extend(expired.map(|(id, _)| id));
        }
    }

    pub fn save(&mut self, accounts: &Accounts, changes: &mut Vec<Change>) {
        for id @ (bidder, kind, page) in std::mem::take(&mut self.unsaved) {
            changes
                .push(Key::of_bidder(kind, &accounts[bidder].id, page).with(self.pages.get(&id)));
        }
    }

    pub fn load(&mut self, id: PageId, page: StoredSerials) {
        self.pages.insert(id, page);
    }
}
