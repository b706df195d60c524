//! The placements that count towards frequency caps.
//!
//! Each bidder has them in the order of their times, in pages that are saved whole and expire from the
//! front. A table beside those has the count for each user and bidder. Users are keyed hashes.

use std::collections::{BTreeMap, BTreeSet};

use allot_auction::BidderId;
use allot_protocol::UserKey;
use foldhash::HashMap;
use hashbrown::HashTable;

use super::{Account, AccountHandle};

const PAGE_PLACEMENTS: usize = 256;
/// Many small tables, so that no single growth stalls the replica.
const TABLES: usize = 256;
/// For one entry of the log. Those that must wait for the next only keep a cap shut a little longer.
const MOST_EXPIRED: usize = 1 << 16;

/// Users and times.
pub type PlacementPage = Vec<(u64, i64)>;

#[derive(Debug, Default)]
struct BidderPlacements {
    id: BidderId,
    window: i64,
    pages: BTreeMap<u64, PlacementPage>,
    /// The last second in which the oldest counts.
    until: Option<i64>,
}

#[derive(Clone, Copy, Debug)]
struct Count {
    user: u64,
    bidder: AccountHandle,
    placements: u32,
}

/// By user alone, so that one search finds all of a user's bidders.
#[derive(Debug, Default)]
struct Counts {
    tables: Vec<HashTable<Count>>,
    len: usize,
}

fn table_of(user: u64) -> usize {
    (user >> 32) as usize % TABLES
}

impl Counts {
    fn of(&self, user: u64) -> impl Iterator<Item = &Count> {
        let table = self.tables.get(table_of(user)).into_iter();
        table.flat_map(move |table| table.iter_hash(user)).filter(move |it| it.user == user)
    }

    fn add(&mut self, user: u64, bidder: AccountHandle) {
        self.tables.resize_with(TABLES, HashTable::new);
        let entry = self.tables[table_of(user)].entry(
            user,
            |it| (it.user, it.bidder) == (user, bidder),
            |it| it.user,
        );
        let count = entry.or_insert(Count { user, bidder, placements: 0 }).into_mut();
        self.len += usize::from(count.placements == 0);
        count.placements += 1;
    }

    fn remove(&mut self, user: u64, bidder: AccountHandle) {
        let table = &mut self.tables[table_of(user)];
        let Ok(mut entry) = table.find_entry(user, |it| (it.user, it.bidder) == (user, bidder))
        else {
            return;
        };
        entry.get_mut().placements -= 1;
        if entry.get().placements == 0 {
            entry.remove();
            self.len -= 1;
            if 8 * table.len() < table.capacity() {
                table.shrink_to(2 * table.len(), |it| it.user);
            }
        }
    }
}

#[derive(Debug, Default)]
pub struct Frequency {
    bidders: HashMap<AccountHandle, BidderPlacements>,
    /// By the bidder's id, so that all replicas expire them in one order.
    expiring: BTreeMap<(i64, BidderId), AccountHandle>,
    counts: Counts,
    /// Those of all bidders, each once.
    keys: Vec<UserKey>,
    unsaved: BTreeSet<(AccountHandle, u64)>,
}

impl Frequency {
    /// Empty if no bidder has had a cap.
    pub fn keys(&self) -> &[UserKey] {
        &self.keys
    }

    /// A user counts once for each bidder.
    pub fn users(&self) -> usize {
        self.counts.len
    }

    /// The bidders that a user has had placements of, each with their number. It takes the hash that
    /// has no key yet.
    pub fn of_user(&self, user: u64) -> impl Iterator<Item = (AccountHandle, u32)> {
        let counts = self.keys.iter().flat_map(move |key| self.counts.of(key.hash(user)));
        counts.map(|it| (it.bidder, it.placements))
    }

    pub(crate) fn placements(&self, user: u64, bidder: AccountHandle) -> u32 {
        self.counts.of(user).find(|it| it.bidder == bidder).map_or(0, |it| it.placements)
    }

    /// About how many of a bidder's placements are counted, of all users.
    pub(crate) fn placements_of(&self, bidder: AccountHandle) -> usize {
        self.bidders.get(&bidder).map_or(0, |own| own.pages.len() * PAGE_PLACEMENTS)
    }

    /// Takes in a bidder's cap, or that it has none any more.
    pub(crate) fn follow(&mut self, bidder: AccountHandle, account: &Account) {
        let Some(key) = account.user_key.as_deref() else { return };
        if !self.keys.contains(key) {
            self.keys.push(*key);
        }
        let own = self.bidders.entry(bidder).or_default();
        own.id = account.id.clone();
        own.window = account.terms.frequency_cap.map_or(-1, |cap| cap.seconds.into());
        self.schedule(bidder);
    }

    pub(crate) fn add(&mut self, bidder: AccountHandle, user: u64, time: i64) {
        let Some(own) = self.bidders.get_mut(&bidder) else { return };
        let last = own.pages.last_key_value();
        let number =
            last.map_or(0, |(number, page)| number + u64::from(page.len() >= PAGE_PLACEMENTS));
        own.pages.entry(number).or_default().push((user, time));
        self.counts.add(user, bidder);
        self.unsaved.insert((bidder, number));
        if own.until.is_none() {
            self.schedule(bidder);
        }
    }

    fn schedule(&mut self, bidder: AccountHandle) {
        let Some(own) = self.bidders.get_mut(&bidder) else { return };
        let oldest = own.pages.values().next().and_then(|page| page.first());
        if let Some(old) =
            std::mem::replace(&mut own.until, oldest.map(|(_, time)| time + own.window))
        {
            self.expiring.remove(&(old, own.id.clone()));
        }
        self.expiring.extend(own.until.map(|until| ((until, own.id.clone()), bidder)));
    }

    /// Times are whole seconds, so a placement counts through the last second of its window.
    pub(crate) fn expire(&mut self, now: i64) {
        let mut expired = 0;
        while expired < MOST_EXPIRED
            && let Some((_, &bidder)) = self.expiring.first_key_value().filter(|it| it.0.0 < now)
            && let Some(own) = self.bidders.get_mut(&bidder)
            && let Some(mut page) = own.pages.first_entry()
        {
            let count = page.get().iter().take_while(|(_, time)| time + own.window < now).count();
            page.get_mut().drain(..count).for_each(|(user, _)| self.counts.remove(user, bidder));
            self.unsaved.insert((bidder, *page.key()));
            if page.get().is_empty() {
                page.remove();
            }
            expired += count + 4;
            self.schedule(bidder);
        }
    }

    /// The pages that have changed since the last call. One that has gone is `None`.
    pub(crate) fn take_unsaved(
        &mut self,
    ) -> impl Iterator<Item = (AccountHandle, u64, Option<&PlacementPage>)> {
        let unsaved = std::mem::take(&mut self.unsaved).into_iter();
        unsaved.map(|(bidder, number)| (bidder, number, self.bidders[&bidder].pages.get(&number)))
    }

    pub(crate) fn mark_unsaved(&mut self, bidder: AccountHandle) {
        let numbers = self.bidders.get(&bidder).into_iter().flat_map(|own| own.pages.keys());
        self.unsaved.extend(numbers.map(|number| (bidder, *number)));
    }

    /// Its records are the caller's to delete.
    pub(crate) fn remove(&mut self, bidder: AccountHandle) {
        let Some(BidderPlacements { id, pages, until, .. }) = self.bidders.remove(&bidder) else {
            return;
        };
        pages.values().flatten().for_each(|(user, _)| self.counts.remove(*user, bidder));
        until.and_then(|until| self.expiring.remove(&(until, id)));
    }

    pub(crate) fn load(&mut self, bidder: AccountHandle, number: u64, page: PlacementPage) {
        let Some(own) = self.bidders.get_mut(&bidder).filter(|_| !page.is_empty()) else { return };
        page.iter().for_each(|(user, _)| self.counts.add(*user, bidder));
        own.pages.insert(number, page);
        self.schedule(bidder);
    }
}
