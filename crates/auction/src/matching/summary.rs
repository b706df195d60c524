//! A few bytes for each of a shard's keywords, by which a router can tell that a query matches none.
//!
//! Each keyword has a key that every query which matches it has too. The summary is a Bloom filter of
//! those keys, so it may take a query for a match that is none, and never the other way round.

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::text::{tokens, words};
use super::{CloseVariants, MatchType, Text};

const KEYS_PER_WORD: usize = 4;
/// More would take a replica too long to sum up. The summary then has every query.
const MOST_KEYS: usize = 1 << 21;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SummaryKey(u32);

impl SummaryKey {
    /// For a keyword that matches other forms of its words, which only a shard works out.
    const ANY: Self = Self(0);

    fn of(text: &str) -> Self {
        Self((xxh3_64(text.as_bytes()) as u32).max(1))
    }

    pub fn of_keyword(keyword: &Text, match_type: MatchType, variants: CloseVariants) -> Self {
        let keyword = keyword.as_str();
        match match_type {
            _ if variants != CloseVariants::NONE => Self::ANY,
            MatchType::Exact => Self::of(keyword),
            // A longer token is likely to be a rarer one.
            _ => words(keyword)
                .flat_map(tokens)
                .max_by_key(|it| it.len())
                .map_or(Self::ANY, Self::of),
        }
    }

    /// Takes a normalized query.
    pub fn of_query(query: &str) -> impl Iterator<Item = Self> {
        let parts = words(query).flat_map(tokens).filter(|token| token.len() < query.len());
        std::iter::once(query).chain(parts).map(Self::of)
    }

    fn mixed(self) -> u64 {
        (u64::from(self.0) + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }

    /// Its word among a power of two of them, and its bits in that.
    fn place(self, words: usize) -> (usize, u64) {
        let bits = [58, 52, 46].map(|shift| 1 << (self.mixed() >> shift & 63));
        (self.0 as usize & (words - 1), bits[0] | bits[1] | bits[2])
    }
}

/// How many keywords have each key.
#[derive(Debug, Default)]
pub struct SummaryKeys {
    counts: HashMap<SummaryKey, u32>,
    hash: u64,
}

impl SummaryKeys {
    pub fn add(&mut self, key: SummaryKey) {
        let count = self.counts.entry(key).or_default();
        *count += 1;
        self.hash ^= if *count == 1 { xxh3_64(&key.0.to_le_bytes()) } else { 0 };
    }

    pub fn remove(&mut self, key: SummaryKey) {
        match self.counts.get_mut(&key) {
            Some(count @ 2..) => *count -= 1,
            _ => self.hash ^= self.counts.remove(&key).map_or(0, |_| xxh3_64(&key.0.to_le_bytes())),
        }
    }

    /// The same on every replica that has the same keys.
    pub fn hash(&self) -> u64 {
        self.hash
    }

    pub fn summary(&self) -> KeywordSummary {
        if self.counts.len() > MOST_KEYS || self.counts.contains_key(&SummaryKey::ANY) {
            return KeywordSummary::default();
        }
        let mut words = vec![0; (self.counts.len() / KEYS_PER_WORD).next_power_of_two()];
        for key in self.counts.keys() {
            let (word, bits) = key.place(words.len());
            words[word] |= bits;
        }
        KeywordSummary(words)
    }
}

/// An empty one has every key.
#[derive(Debug, Default)]
pub struct KeywordSummary(pub Vec<u64>);

impl KeywordSummary {
    #[inline]
    pub fn may_have(&self, key: SummaryKey) -> bool {
        self.0.is_empty() || {
            let (word, bits) = key.place(self.0.len());
            self.0[word] & bits == bits
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{KeywordIndex, Matches};

    #[test]
    fn no_query_that_matches_is_ruled_out_and_most_others_are() {
        let (mut random, mut ruled_out) = (fastrand::Rng::with_seed(1), 0);
        let mut text = |most: usize| {
            let words = ["a", "ab", "b", "c-d", "跑", "跑鞋", "x跑", "!!"];
            let words = (0..random.usize(1..=most)).map(|_| words[random.usize(..words.len())]);
            Text::new(words.collect::<Vec<_>>().join(" "))
        };
        for kind in [MatchType::Exact, MatchType::Phrase, MatchType::Broad].repeat(1000) {
            let (mut index, mut keys) = (KeywordIndex::<()>::default(), SummaryKeys::default());
            let (keyword, query) = (text(2), text(3));
            index.insert(&keyword, kind, CloseVariants::NONE);
            keys.add(SummaryKey::of_keyword(&keyword, kind, CloseVariants::NONE));
            let (summary, mut matches) = (keys.summary(), Matches::default());
            index.search(query.as_str(), &mut matches);
            let is_kept = SummaryKey::of_query(query.as_str()).any(|key| summary.may_have(key));
            assert!(is_kept || matches.keywords.is_empty(), "{keyword:?} in {query:?}");
            ruled_out += usize::from(!is_kept);
        }
        assert!(ruled_out > 1500, "{ruled_out}");
    }
}
