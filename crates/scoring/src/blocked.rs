//! Tells whether the negative keywords that match a query block a bid.
//!
//! Each bid that is looked at is searched for among each keyword's negatives, so those of other
//! bidders cost nothing. Once the searches have cost as much as reading all the negatives would,
//! they are read into one set. So a query that matches hundreds of them is not quadratic.

use allot_auction::KeywordId;
use allot_ledger::AccountHandle;
use foldhash::HashSet;

use crate::index::{BidIndex, Generation, Negative, Negatives, Posting};

const STEPS_PER_SEARCH: usize = 16;

pub struct Blocked<'a> {
    index: &'a BidIndex,
    matched: Vec<&'a Negatives>,
    searches_left: usize,
    merged: HashSet<(AccountHandle, Generation, &'a str)>,
    pub steps: usize,
}

impl<'a> Blocked<'a> {
    pub fn new(index: &'a BidIndex) -> Self {
        let (matched, searches_left, merged, steps) = Default::default();
        Self { index, matched, searches_left, merged, steps }
    }

    /// Starts on the negatives of some keywords.
    pub fn begin(&mut self, keywords: &[KeywordId]) {
        self.matched.clear();
        self.matched
            .extend(keywords.iter().filter_map(|id| self.index.keywords[*id].negatives.as_deref()));
        self.searches_left = self.matched.iter().map(|it| it.all.len()).sum();
        self.steps += keywords.len();
        if !self.merged.is_empty() {
            self.merged = HashSet::default();
        }
    }

    /// Only for a posting that counts.
    #[inline]
    pub fn has(&mut self, posting: &Posting) -> bool {
        !self.matched.is_empty() && self.search(posting)
    }

    fn search(&mut self, posting: &Posting) -> bool {
        let index = self.index;
        let ad = || {
            if posting.names_ad() { &*index.bid(posting.bidder, posting.place).ad_id } else { "" }
        };
        if self.matched.len() <= self.searches_left {
            self.searches_left -= self.matched.len();
            self.steps += STEPS_PER_SEARCH * self.matched.len();
            return self
                .matched
                .iter()
                .any(|it| it.has(posting, "") || it.name_ads && it.has(posting, ad()));
        }
        if self.merged.is_empty() {
            let all = self.matched.iter().flat_map(|it| &it.all);
            self.merged
                .extend(all.map(|Negative(bidder, generation, ad)| (*bidder, *generation, &**ad)));
            self.steps += STEPS_PER_SEARCH * self.merged.len();
        }
        self.steps += STEPS_PER_SEARCH;
        ["", ad()].iter().any(|ad| self.merged.contains(&(posting.bidder, posting.generation, *ad)))
    }
}
