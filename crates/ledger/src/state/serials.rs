//! The placements that have had an impression, a click or a conversion.
//!
//! Each placement has a serial number. An event sets its bit, so a repeat is refused until the token
//! expires.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use allot_api::v1::EventKind;

use super::AccountHandle;

const WORDS_PER_PAGE: usize = 16;
const SERIALS_PER_PAGE: u64 = WORDS_PER_PAGE as u64 * 64;
const SWEEP_SECONDS: i64 = 60;

/// A bidder, a kind of event, and the number of a page.
pub type SerialPageId = (AccountHandle, EventKind, u64);

#[derive(Debug, Default)]
pub struct SerialPage {
    /// When the last of its tokens expires.
    pub until: i64,
    pub bits: Vec<u64>,
}

#[derive(Debug, Default)]
pub struct Serials {
    pages: BTreeMap<SerialPageId, SerialPage>,
    unsaved: BTreeSet<SerialPageId>,
}

fn pages_of(bidder: AccountHandle) -> Range<SerialPageId> {
    let first = |index| (AccountHandle::at(index), EventKind::Unspecified, 0);
    first(bidder.index())..first(bidder.index() + 1)
}

impl Serials {
    /// Remembers an event at least until `until`, and says whether it is new.
    pub fn insert(
        &mut self,
        bidder: AccountHandle,
        kind: EventKind,
        serial: u64,
        until: i64,
    ) -> bool {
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
    pub fn expire(&mut self, before: i64, now: i64) {
        if before / SWEEP_SECONDS < now / SWEEP_SECONDS {
            let expired = self.pages.extract_if(.., |_, page| page.until < now);
            self.unsaved.extend(expired.map(|(id, _)| id));
        }
    }

    /// The pages that have changed since the last call. One that has been dropped is `None`.
    pub fn take_unsaved(&mut self) -> impl Iterator<Item = (SerialPageId, Option<&SerialPage>)> {
        std::mem::take(&mut self.unsaved).into_iter().map(|id| (id, self.pages.get(&id)))
    }

    pub fn pages(&self, bidder: AccountHandle) -> usize {
        self.pages.range(pages_of(bidder)).count()
    }

    pub fn mark_unsaved(&mut self, bidder: AccountHandle) {
        self.unsaved.extend(self.pages.range(pages_of(bidder)).map(|(id, _)| *id));
    }

    /// Its records are the caller's to delete.
    pub fn remove(&mut self, bidder: AccountHandle) {
        self.pages.extract_if(pages_of(bidder), |_, _| true).for_each(drop);
    }

    pub fn load(&mut self, id: SerialPageId, page: SerialPage) {
        self.pages.insert(id, page);
    }
}
