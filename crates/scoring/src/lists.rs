//! Decides which lists of offers a request needs, and which of them each of its filters uses.
//!
//! A list is for what matched, not for a query's text, so ten thousand queries that match the same
//! keywords need one. Beyond that, the keywords with the most bids get a list each, which queries
//! share whatever else they match. A crowd's list must be long, since every query lowers its scores.

use std::hash::BuildHasher;
use std::ops::Range;

use allot_auction::{KeywordId, Matches, Micros, NameKind, Policy};
use allot_ledger::{AccountHandle, Ledger};
use allot_protocol::Filter;
use allot_protocol::pb::Groups;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::context::ListContext;
use crate::index::BidIndex;

/// A keyword with this many bids gets a list of its own.
const CROWD: usize = 2;
/// A filter that many queries repeat is served best by one list of its own. So it takes a keyword's
/// list only once as many filters have matched that keyword as it has repeats, or this many.
const MOST_OWN_LISTS: u32 = 32;
/// The most keywords that have lists of their own in one filter.
const MOST_CROWDS: usize = 6;
/// A negative keyword of up to this many whole bidders is left for the router to apply, so that it
/// does not keep queries from sharing a crowd's list. One filter has only so many of those.
const FEW_BLOCKED: usize = 256;
const MOST_IGNORED: usize = 16;

/// All that decides which offers are on a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ListKey<'a> {
    /// Those with bids.
    pub keywords: &'a [KeywordId],
    pub negatives: &'a [KeywordId],
    /// The bidders that the plan of `forecast` gives the query to, sorted.
    pub planned: &'a [AccountHandle],
    pub reserve: Micros,
    pub context: Option<&'a ListContext>,
}

impl ListKey<'_> {
    /// The keywords and the ads whose bids are read.
    pub fn sources(self) -> impl Iterator<Item = KeywordId> {
        let is_walked = self.context.is_none_or(|it| !it.candidates_only);
        self.keywords.iter().copied().take_while(move |_| is_walked).chain(self.candidate_ads())
    }

    pub fn candidate_ads(self) -> impl Iterator<Item = KeywordId> {
        self.context.into_iter().flat_map(|it| &it.candidates).map(|it| it.ad)
    }
}

/// What a filter's auctions need of their lists.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    pub ranks: u32,
    pub slots: u32,
    pub least_offers: u32,
}

#[derive(Debug)]
pub struct List {
    keywords: Range<usize>,
    negatives: Range<usize>,
    planned: Range<usize>,
    reserve: Micros,
    context: Option<Box<ListContext>>,
    pub needs: Needs,
    /// Some filter uses it beside another, so a bidder may be on both.
    pub overlaps: bool,
    /// The first filter that uses it.
    pub first_filter: usize,
}

/// What one filter matches.
#[derive(Debug, Default)]
pub struct Matched<'a> {
    matches: Matches<'a>,
    keywords: Vec<KeywordId>,
    negatives: Vec<KeywordId>,
    planned: Vec<AccountHandle>,
    reserve: Micros,
    context: ListContext,
    has_context: bool,
}

impl<'a> Matched<'a> {
    /// Matches a filter, and counts the steps.
    pub fn find(
        &mut self,
        (ledger, index): (&Ledger, &'a BidIndex),
        policy: Policy,
        Filter { text, reserve, context }: Filter<'a>,
    ) -> usize {
        let Self { matches, keywords, negatives, planned, .. } = self;
        allot_panics::fail_point("matching", text);
        index.keywords.search(text, matches);
        let (context, mut steps) = (context.read(), 0);
        self.has_context = context.is_some();
        if let Some(context) = context {
            steps += self.context.fill((ledger, index), context);
            matches.keywords.extend(
                context
                    .labels
                    .lines()
                    .filter_map(|it| index.keywords.find_name(NameKind::Label, it)),
            );
            matches.keywords.sort_unstable();
            matches.are_exact = false;
        }
        keywords.clear();
        negatives.clear();
        for &id in &matches.keywords {
            keywords.extend((!index.keywords[id].postings.is_empty()).then_some(id));
            negatives.extend(index.keywords[id].negatives.is_some().then_some(id));
        }
        planned.clear();
        if matches!(policy, Policy::Forecast { .. }) {
            planned.extend(ledger.planned(text));
            planned.sort_unstable();
        }
        self.reserve = reserve;
        steps + text.len() + 16 * (matches.steps + matches.keywords.len() + planned.len())
    }

    /// The key of one list with all of it.
    pub fn key(&self) -> ListKey<'_> {
        let Self { keywords, negatives, planned, reserve, .. } = self;
        let context = self.has_context.then_some(&self.context);
        ListKey { keywords, negatives, planned, reserve: *reserve, context }
    }
}

/// The lists of one request, in the order of their first use.
#[derive(Debug, Default)]
pub struct Lists {
    pub all: Vec<List>,
    /// For each filter: positions in `all`.
    pub used: Groups,
    /// The negative keywords that lists ignore, and for each filter its positions among them.
    pub ignored: Vec<KeywordId>,
    pub ignored_by: Groups,
    ignored_places: HashMap<KeywordId, u32>,
    /// The parts of the lists' keys, end to end.
    keywords: Vec<KeywordId>,
    planned: Vec<AccountHandle>,
    by_key: HashTable<(u64, u32)>,
    hasher: RandomState,
    /// How many repeated filters have matched each crowded keyword.
    matches: HashMap<KeywordId, u32>,
    crowds: Vec<KeywordId>,
    own: Vec<u32>,
}

impl Lists {
    pub fn key<'a>(&'a self, list: &'a List) -> ListKey<'a> {
        ListKey {
            keywords: &self.keywords[list.keywords.clone()],
            negatives: &self.keywords[list.negatives.clone()],
            planned: &self.planned[list.planned.clone()],
            reserve: list.reserve,
            context: list.context.as_deref(),
        }
    }

    /// Gives the next filter its lists. With `shares`, crowded keywords get their own.
    pub fn add(
        &mut self,
        index: &BidIndex,
        matched: &mut Matched<'_>,
        mut needs: Needs,
        shares: bool,
    ) {
        let mut crowds = std::mem::take(&mut self.crowds);
        let has_candidates = matched.key().context.is_some_and(ListContext::has_candidates);
        let may_be_shared = !matched.matches.are_exact && !has_candidates;
        // Which of a bidder's ads are its best few shows only on one list of all its bids.
        let has_multi_slot =
            || matched.keywords.iter().any(|id| index.keywords[*id].has_multi_slot);
        if shares && may_be_shared && !has_multi_slot() {
            let bids = |id: &KeywordId| index.keywords[*id].postings.len();
            crowds.extend(matched.keywords.iter().filter(|id| bids(id) >= CROWD));
            let repeats = (needs.slots / needs.ranks.max(1)).min(MOST_OWN_LISTS);
            if repeats > 1 {
                crowds.retain(|id| {
                    *self.matches.entry(*id).and_modify(|count| *count += 1).or_insert(1) >= repeats
                });
            }
            if crowds.len() > MOST_CROWDS {
                crowds.select_nth_unstable_by_key(MOST_CROWDS, |id| usize::MAX - bids(id));
                crowds.truncate(MOST_CROWDS);
            }
            matched.keywords.retain(|id| !crowds.contains(id));
        }
        if !crowds.is_empty() && !matched.negatives.is_empty() {
            // The bidders that the router will pass over may be the best on the lists.
            needs.ranks =
                needs.ranks.saturating_add(self.ignore_small(index, &mut matched.negatives));
        }

        let rest = Some(matched.key()).filter(|key| key.sources().next().is_some());
        let overlaps = crowds.len() + usize::from(rest.is_some()) > 1;
        let keys = crowds.chunks(1).map(|keywords| ListKey { keywords, ..matched.key() });
        for key in keys.chain(rest) {
            let at = if may_be_shared { self.find_or_push(key) } else { self.push(key) };
            let list = &mut self.all[at as usize];
            list.overlaps |= overlaps;
            list.needs = Needs {
                ranks: list.needs.ranks.max(needs.ranks),
                slots: list.needs.slots.saturating_add(needs.slots),
                least_offers: list.needs.least_offers.max(needs.least_offers),
            };
            self.own.push(at);
        }
        self.used.push(self.own.drain(..));
        crowds.clear();
        self.crowds = crowds;
    }

    /// Takes out the negatives that are left to the router, and counts the bidders that they block.
    fn ignore_small(&mut self, index: &BidIndex, negatives: &mut Vec<KeywordId>) -> u32 {
        let mut blocked = 0;
        let is_small = |id: &mut KeywordId| {
            let negatives = index.keywords[*id].negatives.as_ref();
            negatives.is_some_and(|it| !it.name_ads && it.all.len() <= FEW_BLOCKED)
        };
        let places = negatives.extract_if(.., is_small).take(MOST_IGNORED).map(|id| {
            blocked += index.keywords[id].negatives.as_ref().map_or(0, |it| it.all.len() as u32);
            *self.ignored_places.entry(id).or_insert_with(|| {
                self.ignored.push(id);
                self.ignored.len() as u32 - 1
            })
        });
        self.ignored_by.lengths.resize(self.used.count(), 0);
        self.ignored_by.push(places);
        blocked
    }

    fn find_or_push(&mut self, key: ListKey<'_>) -> u32 {
        let hash = self.hasher.hash_one(key);
        let is_it = |it: &(u64, u32)| it.0 == hash && self.key(&self.all[it.1 as usize]) == key;
        if let Some((_, at)) = self.by_key.find(hash, is_it) {
            return *at;
        }
        let at = self.push(key);
        self.by_key.insert_unique(hash, (hash, at), |it| it.0);
        at
    }

    fn push(&mut self, key: ListKey<'_>) -> u32 {
        let ListKey { keywords, negatives, planned, reserve, context } = key;
        self.all.push(List {
            keywords: append(&mut self.keywords, keywords),
            negatives: append(&mut self.keywords, negatives),
            planned: append(&mut self.planned, planned),
            reserve,
            context: context.cloned().map(Box::new),
            needs: Needs::default(),
            overlaps: false,
            first_filter: self.used.count(),
        });
        self.all.len() as u32 - 1
    }
}

fn append<T: Copy>(all: &mut Vec<T>, items: &[T]) -> Range<usize> {
    all.extend(items.iter().copied());
    all.len() - items.len()..all.len()
}
