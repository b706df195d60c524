//! The filters of one round, each once.

use std::hash::BuildHasher;

use allot_auction::widen_hash;
use allot_protocol::Filter;
use allot_protocol::pb::Filters;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// It compares a filter with the request's own copy, which is compact, so that it stays in the cache.
#[derive(Default)]
pub struct DistinctFilters {
    pub all: Filters,
    /// Part of each filter's hash, its place, and where its text begins.
    known: HashTable<(u32, u32, u32)>,
    hasher: RandomState,
}

impl DistinctFilters {
    /// Adds a filter unless it is there.
    pub fn place_of(&mut self, filter: Filter<'_>) -> usize {
        let Self { all, known, hasher } = self;
        let hash = hasher.hash_one(filter) as u32;
        let is_it = |&(theirs, place, start): &(u32, u32, u32)| {
            theirs == hash && all.get(place as usize, start as usize) == Some(filter)
        };
        if let Some((_, place, _)) = known.find(widen_hash(hash), is_it) {
            return *place as usize;
        }
        let new = (hash, all.count() as u32, all.texts.len() as u32);
        known.insert_unique(widen_hash(hash), new, |it| widen_hash(it.0));
        all.push(filter);
        new.1 as usize
    }
}
