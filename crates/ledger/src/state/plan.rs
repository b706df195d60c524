//! This shard's part of the plan that `forecast` follows.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;

use allot_auction::Text;
use allot_protocol::WHOLE_PPM;
use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::AccountHandle;
use super::interval::{DAY_SECONDS, interval_of};

/// Steps of the golden ratio cover a circle evenly, however many are taken.
const GOLDEN_PPM: u64 = 618_034;

/// A bidder's share of a normalized query, as a stretch of a circle that is a million long.
#[derive(Debug)]
pub struct Share {
    pub query: String,
    pub start_ppm: u32,
    pub length_ppm: u32,
}

#[derive(Debug, Default)]
pub struct Plan {
    by_bidder: BTreeMap<AccountHandle, Vec<Share>>,
    /// Each bidder with the place in its list.
    by_query: HashMap<Text, Vec<(AccountHandle, usize)>>,
    /// For each changed list, how long it is in the last checkpoint.
    unsaved: BTreeMap<AccountHandle, usize>,
    /// While a large plan is being loaded: the id of its next part. Otherwise 0.
    pub next_part: u64,
}

impl Plan {
    /// The bidders that the plan gives a query to, in the pacing interval of `now`.
    ///
    /// Bidders that share a query take turns by interval. Turns by query would need a counter that
    /// all shards share, and would make a decision depend on how queries were batched.
    pub fn drawn(&self, query: &str, now: i64) -> impl Iterator<Item = AccountHandle> {
        let whole = u64::from(WHOLE_PPM);
        let interval = interval_of(now.rem_euclid(DAY_SECONDS)) as u64;
        let point = xxh3_64(query.as_bytes()) % whole + interval * GOLDEN_PPM;
        self.by_query.get(query).into_iter().flatten().filter_map(move |&(bidder, place)| {
            let Share { start_ppm, length_ppm, .. } = self.by_bidder[&bidder][place];
            let along = (point + whole - u64::from(start_ppm) % whole) % whole;
            (along < u64::from(length_ppm)).then_some(bidder)
        })
    }

    pub fn shares(&self, bidder: AccountHandle) -> &[Share] {
        self.by_bidder.get(&bidder).map_or(&[], Vec::as_slice)
    }

    pub fn clear(&mut self) {
        self.by_query.clear();
        for (bidder, shares) in std::mem::take(&mut self.by_bidder) {
            self.unsaved.entry(bidder).or_insert(shares.len());
        }
    }

    pub fn add(&mut self, bidder: AccountHandle, shares: impl Iterator<Item = Share>) {
        self.mark_unsaved(bidder);
        self.load(bidder, shares);
    }

    pub fn mark_unsaved(&mut self, bidder: AccountHandle) {
        let stored = self.shares(bidder).len();
        self.unsaved.entry(bidder).or_insert(stored);
    }

    /// Its records are the caller's to delete.
    pub fn remove(&mut self, bidder: AccountHandle) {
        for Share { query, .. } in self.by_bidder.remove(&bidder).unwrap_or_default() {
            if let Entry::Occupied(mut sharers) = self.by_query.entry(Text::new(query)) {
                sharers.get_mut().retain(|it| it.0 != bidder);
                if sharers.get().is_empty() {
                    sharers.remove();
                }
            }
        }
    }

    /// Adds shares that a checkpoint has already.
    pub fn load(&mut self, bidder: AccountHandle, shares: impl Iterator<Item = Share>) {
        let list = self.by_bidder.entry(bidder).or_default();
        for share in shares {
            // A plan of version 1 has its queries with their punctuation.
            let sharers = self.by_query.entry(Text::new(share.query.as_str())).or_default();
            sharers.push((bidder, list.len()));
            list.push(share);
        }
    }

    /// The bidders whose shares have changed, each with how many the last checkpoint has.
    pub fn take_unsaved(&mut self) -> BTreeMap<AccountHandle, usize> {
        std::mem::take(&mut self.unsaved)
    }
}
