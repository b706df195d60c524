//! Every bid, indexed under its keyword or label, and under its ad.
//!
//! A bidder may have 200,000 bids, which take too long to index at once. So its new bids are indexed a
//! few at a time beside its old ones, under a generation of their own that does not count yet. When
//! all are there, that generation takes over in one step, and the old one is swept out.
//! An edit of single bids is small, and so is made in place.

use std::collections::VecDeque;

use allot_api::v1::{Bid, Billing, MatchType};
use allot_auction::{
    ClickRate, CloseVariants, KeywordId, KeywordIndex, Micros, NameKind, SummaryKey, SummaryKeys,
    Text,
};
use allot_ledger::{AccountHandle, BidAmount, Bids, BidsChanged, BidsEdit, Ledger};
use allot_panics::{Work, catch};
use allot_protocol::{keyword_match, limits};
use smol_str::SmolStr;

/// The work of one call. It is a few milliseconds.
const SLICE_STEPS: usize = 1 << 20;
const STEPS_PER_BID: usize = 200;
const STEPS_PER_PANIC: usize = 1 << 15;
/// Normalizing is slow for text that is not ASCII, and so is stemming.
const STEPS_PER_BYTE: [usize; 2] = [64, 4];

/// Counts the times that a bidder's bids were indexed. It wraps, long after the old ones are swept.
pub type Generation = u16;

/// A bid as the index holds it: all that scoring needs, without a visit to the bid itself.
#[derive(Clone, Copy, Debug)]
pub struct Posting {
    pub bidder: AccountHandle,
    /// The bid's place in its bidder's list.
    pub place: u32,
    pub bid: Micros,
    pub rate: ClickRate,
    pub generation: Generation,
    flags: u8,
}

impl Posting {
    const NAMES_AD: u8 = 1;
    const MULTI_SLOT: u8 = 2;
    const CANDIDATE_BID: u8 = 4;
    const USUAL_SPELLING: u8 = 8;

    #[inline]
    pub fn names_ad(&self) -> bool {
        self.flags & Self::NAMES_AD != 0
    }

    /// Its bidder may fill several slots.
    #[inline]
    pub fn is_multi_slot(&self) -> bool {
        self.flags & Self::MULTI_SLOT != 0
    }

    /// It has no keyword or label.
    pub fn is_candidate_bid(&self) -> bool {
        self.flags & Self::CANDIDATE_BID != 0
    }

    /// Its keyword is written as [`Keyword::spelling`] has it.
    #[inline]
    pub fn has_usual_spelling(&self) -> bool {
        self.flags & Self::USUAL_SPELLING != 0
    }

    #[inline]
    pub fn expected(&self) -> Micros {
        self.rate.per_placement(self.bid)
    }

    /// The highest expected bid comes first, and of one bidder's equal bids the first in its list.
    #[inline]
    pub fn rank(&self) -> u128 {
        let shortfall = Micros::MAX.minus(self.expected()).get() as u128;
        shortfall << 64 | (self.bidder.index() as u128) << 32 | u128::from(self.place)
    }
}

/// A negative bid: its bidder, and the ad that it blocks, or "" for all.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Negative(pub AccountHandle, pub Generation, pub SmolStr);

#[derive(Debug, Default)]
pub struct Negatives {
    /// Sorted.
    pub all: Vec<Negative>,
    pub name_ads: bool,
}

impl Negatives {
    pub fn has(&self, posting: &Posting, ad: &str) -> bool {
        let wanted = (posting.bidder, posting.generation, ad);
        self.all.binary_search_by(|it| (it.0, it.1, &*it.2).cmp(&wanted)).is_ok()
    }
}

/// The bids on one keyword or label, or all those on one ad.
#[derive(Debug, Default)]
pub struct Keyword {
    /// By [rank](Posting::rank).
    pub postings: Vec<Posting>,
    pub negatives: Option<Box<Negatives>>,
    /// As its first bid has it, which spares a visit to most bids.
    pub spelling: SmolStr,
    pub has_multi_slot: bool,
    /// The ledger's epoch of rates that the postings have, or 0 if some may have their given rates.
    rates_epoch: u64,
    /// For a keyword that has bids.
    summary_key: Option<SummaryKey>,
    is_unsorted: bool,
    is_unswept: bool,
}

/// One generation of a bidder's bids.
#[derive(Debug, Default)]
pub struct IndexedBids {
    pub bids: Bids,
    pub generation: Generation,
    /// The lowest bid that can take part.
    pub lowest: Micros,
    /// The last change that it has.
    change: u64,
    /// One for each bid that has been indexed.
    pub places: Vec<Place>,
}

/// What one bid is indexed under.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    /// Or its label.
    pub keyword: Option<KeywordId>,
    pub ad: Option<KeywordId>,
}

impl Place {
    fn ids(self) -> impl Iterator<Item = KeywordId> {
        self.keyword.into_iter().chain(self.ad)
    }
}

/// What a bidder's postings depend on besides its bids: its billing, and whether it may fill several slots.
type Terms = (Billing, bool);

fn terms_of(ledger: &Ledger, bidder: AccountHandle) -> Terms {
    let terms = &ledger.accounts()[bidder].terms;
    (terms.billing, terms.max_slots > 1)
}

#[derive(Debug, Default)]
struct Bidder {
    indexed: IndexedBids,
    /// Bids from before this change must not be used.
    least_change: u64,
}

#[derive(Debug, Default)]
pub struct BidIndex {
    pub keywords: KeywordIndex<Keyword>,
    pub summary_keys: SummaryKeys,
    bidders: Vec<Bidder>,
    /// The changes that are not in force, oldest first.
    queue: VecDeque<(AccountHandle, Option<Box<BidsEdit>>)>,
    observed: u64,
    /// The new bids of the first in the queue, and the terms that they are under.
    indexing: Option<(IndexedBids, Terms)>,
    unsorted: Vec<KeywordId>,
    unswept: Vec<KeywordId>,
    has_learned_rates: bool,
}

impl BidIndex {
    /// The bids that count for a bidder.
    #[inline]
    pub fn indexed(&self, bidder: AccountHandle) -> Option<&IndexedBids> {
        let Bidder { indexed, least_change } = self.bidders.get(bidder.index())?;
        (indexed.change >= *least_change).then_some(indexed)
    }

    /// Only for a posting that counts.
    pub fn bid(&self, bidder: AccountHandle, place: u32) -> &Bid {
        &self.bidders[bidder.index()].indexed.bids[place as usize]
    }

    pub fn changes(&self) -> (u64, u64) {
        (self.observed, self.observed - self.queue.len() as u64)
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty() || !self.unswept.is_empty()
    }

    pub fn enqueue(&mut self, BidsChanged { bidder, with_terms, edit }: BidsChanged) {
        if self.bidders.len() <= bidder.index() {
            self.bidders.resize_with(bidder.index() + 1, Bidder::default);
        }
        self.queue.push_back((bidder, edit));
        self.observed += 1;
        if with_terms {
            self.bidders[bidder.index()].least_change = self.observed;
        }
    }

    /// Does one slice of work, names each bidder whose new bids take over, and counts the steps.
    pub fn work(&mut self, ledger: &Ledger, mut activated: impl FnMut(AccountHandle)) -> usize {
        let mut steps = 0;
        // Sweeping comes first, so that old bids never pile up.
        while steps < SLICE_STEPS
            && let Some(keyword) = self.unswept.pop()
        {
            steps += catch(Work::Indexing, || self.sweep(keyword)).unwrap_or(STEPS_PER_PANIC);
        }
        while steps < SLICE_STEPS
            && let Some(&(bidder, _)) = self.queue.front()
        {
            steps += STEPS_PER_BID;
            let (old, change) = (&self.bidders[bidder.index()].indexed, self.changes().1 + 1);
            if old.change >= change {
                self.queue.pop_front();
                continue;
            }
            let generation = old.generation.wrapping_add(1);
            if let Some((_, Some(edit))) = self.queue.pop_front_if(|(_, edit)| edit.is_some()) {
                let edited = catch(Work::Indexing, || self.edit(ledger, bidder, *edit, change));
                steps += edited.unwrap_or_else(|_| self.index_afresh(bidder, generation));
                activated(bidder);
                continue;
            }
            let (mut new, terms) = self.indexing.take().unwrap_or_else(|| {
                let bids = ledger.bids(bidder).clone();
                let (places, change) = (Vec::with_capacity(bids.len()), self.observed);
                (
                    IndexedBids { bids, generation, lowest: Micros::MAX, change, places },
                    terms_of(ledger, bidder),
                )
            });
            while steps < SLICE_STEPS && new.places.len() < new.bids.len() {
                let place = new.places.len();
                new.places.push(Place::default());
                steps += self.index_bid((bidder, place), &mut new, terms, ledger);
            }
            if new.places.len() < new.bids.len() {
                self.indexing = Some((new, terms));
            } else {
                steps += self.activate(bidder, new);
                activated(bidder);
            }
        }
        steps + catch(Work::Indexing, || self.sort()).unwrap_or(STEPS_PER_PANIC)
    }

    /// After an edit has failed half way: none of the bidder's bids counts until all are indexed again.
    fn index_afresh(&mut self, bidder: AccountHandle, generation: Generation) -> usize {
        self.bidders[bidder.index()].indexed = IndexedBids { generation, ..IndexedBids::default() };
        self.queue
            .iter_mut()
            .filter(|(other, _)| *other == bidder)
            .for_each(|(_, edit)| *edit = None);
        self.enqueue(BidsChanged { bidder, with_terms: true, edit: None });
        STEPS_PER_PANIC
    }

    /// The bidder's bids in the index must be those from just before the edit.
    fn edit(
        &mut self,
        ledger: &Ledger,
        bidder: AccountHandle,
        edit: BidsEdit,
        change: u64,
    ) -> usize {
        let BidsEdit { bids, places } = edit;
        let mut own = std::mem::take(&mut self.bidders[bidder.index()].indexed);
        let (mut steps, mut keywords) = (0, Vec::new());
        for &place in &places {
            let Some(old) = own.places.get(place as usize) else { break };
            let bid = &own.bids[place as usize];
            keywords.extend(old.ids());
            let negatives = old
                .keyword
                .filter(|_| bid.negative)
                .and_then(|id| self.keywords[id].negatives.as_mut());
            if let Some(Negatives { all, .. }) = negatives.map(|it| &mut **it) {
                let wanted = Negative(bidder, own.generation, bid.ad_id.as_str().into());
                all.iter().position(|it| *it == wanted).map(|at| all.remove(at));
                steps += all.len();
            }
        }
        keywords.sort_unstable();
        keywords.dedup();
        for id in keywords {
            let is_old = |it: &Posting| {
                (it.bidder, it.generation) == (bidder, own.generation) && places.contains(&it.place)
            };
            self.keywords[id].postings.retain(|it| !is_old(it));
            steps += self.keywords[id].postings.len();
            self.sweep_later(id);
        }

        own.places.resize(bids.len(), Place::default());
        (own.bids, own.change) = (bids, change);
        for place in places.range(..own.bids.len() as u32).map(|it| *it as usize) {
            steps += self.index_bid((bidder, place), &mut own, terms_of(ledger, bidder), ledger);
            own.places[place].ids().for_each(|id| self.keywords[id].rates_epoch = 0);
        }
        self.bidders[bidder.index()].indexed = own;
        steps
    }

    fn sweep_later(&mut self, id: KeywordId) {
        self.unswept
            .extend((!std::mem::replace(&mut self.keywords[id].is_unswept, true)).then_some(id));
    }

    /// A bid that causes a panic takes no part, and the bidder's others do.
    fn index_bid(
        &mut self,
        (bidder, place): (AccountHandle, usize),
        new: &mut IndexedBids,
        terms: Terms,
        ledger: &Ledger,
    ) -> usize {
        let variants = ledger.settings().variants();
        catch(Work::Indexing, || self.add_postings((bidder, place), new, terms, variants))
            .unwrap_or_else(|_| {
                let (bidder, keyword) =
                    (ledger.accounts()[bidder].id.as_str(), &*new.bids[place].keyword);
                tracing::error!(bidder, keyword, "a bid cannot be indexed, so it takes no part");
                STEPS_PER_PANIC
            })
    }

    fn add_postings(
        &mut self,
        (bidder, place): (AccountHandle, usize),
        new: &mut IndexedBids,
        (billing, is_multi_slot): Terms,
        variants: CloseVariants,
    ) -> usize {
        let (bid, generation) = (&new.bids[place], new.generation);
        allot_panics::fail_point("indexing", &bid.keyword);
        // Close variants never widen a negative keyword.
        let variants = if bid.negative { CloseVariants::NONE } else { variants };
        let id = match (keyword_match(bid), bid.match_type()) {
            (Some(match_type), _) => {
                let text = Text::new(bid.keyword.as_str());
                let id = self.keywords.insert(&text, match_type, variants);
                if let Some(id) =
                    id.filter(|id| !bid.negative && self.keywords[*id].summary_key.is_none())
                {
                    let key = SummaryKey::of_keyword(&text, match_type, variants);
                    self.keywords[id].summary_key = Some(key);
                    self.summary_keys.add(key);
                }
                id
            }
            (_, MatchType::Label) => limits::label(&bid.keyword)
                .ok()
                .and_then(|it| self.keywords.insert_name(NameKind::Label, &it)),
            _ => None,
        };
        let BidAmount { bid: amount, rate } = BidAmount::of(bid, billing);
        let flag = |flag: u8, holds: bool| if holds { flag } else { 0 };
        let flags = flag(Posting::NAMES_AD, !bid.ad_id.is_empty())
            | flag(Posting::MULTI_SLOT, is_multi_slot)
            | flag(Posting::CANDIDATE_BID, bid.match_type() == MatchType::Candidate);
        let ad =
            (!bid.negative).then(|| self.keywords.insert_name(NameKind::Ad, &bid.ad_id)).flatten();
        new.places[place] = Place { keyword: id, ad };
        for (id, is_ad) in [(id, false), (ad, true)] {
            let Some(id) = id else { continue };
            let keyword = &mut self.keywords[id];
            if bid.negative {
                let negatives = keyword.negatives.get_or_insert_default();
                negatives.all.push(Negative(bidder, generation, bid.ad_id.as_str().into()));
                negatives.name_ads |= !bid.ad_id.is_empty();
            } else {
                new.lowest = new.lowest.min(amount.max(Micros::ONE));
                if keyword.postings.is_empty() {
                    keyword.spelling = if is_ad { &bid.ad_id } else { &bid.keyword }.into();
                    // Most keywords have one bid, and a Vec would make room for four.
                    keyword.postings.reserve_exact(1);
                }
                let flags = flags | flag(Posting::USUAL_SPELLING, keyword.spelling == bid.keyword);
                keyword.postings.push(Posting {
                    bidder,
                    place: place as u32,
                    bid: amount,
                    rate,
                    generation,
                    flags,
                });
                keyword.has_multi_slot |= is_multi_slot;
            }
            self.unsorted
                .extend((!std::mem::replace(&mut keyword.is_unsorted, true)).then_some(id));
        }
        let is_quick = bid.keyword.is_ascii() && variants == CloseVariants::NONE;
        STEPS_PER_BID + bid.keyword.len() * STEPS_PER_BYTE[usize::from(is_quick)]
    }

    fn activate(&mut self, bidder: AccountHandle, new: IndexedBids) -> usize {
        self.queue.pop_front();
        for id in new.places.iter().flat_map(|it| it.ids()).take_while(|_| self.has_learned_rates) {
            self.keywords[id].rates_epoch = 0;
        }
        let old = std::mem::replace(&mut self.bidders[bidder.index()].indexed, new);
        old.places.iter().flat_map(|it| it.ids()).for_each(|id| self.sweep_later(id));
        32 * old.bids.len()
    }

    /// Gives a keyword's bids the rates that are in force, and counts the steps. It is done when a
    /// query needs them, so a new interval costs nothing for the keywords that nobody asks for.
    pub fn update_rates(&mut self, ledger: &Ledger, id: KeywordId) -> usize {
        let Keyword { postings, rates_epoch, .. } = &mut self.keywords[id];
        if *rates_epoch == ledger.rates_epoch() {
            return 1;
        }
        self.has_learned_rates = true;
        for posting in &mut *postings {
            let indexed = &self.bidders[posting.bidder.index()].indexed;
            if posting.generation == indexed.generation {
                let bid = &indexed.bids[posting.place as usize];
                let given =
                    || BidAmount::of(bid, ledger.accounts()[posting.bidder].terms.billing).rate;
                posting.rate =
                    ledger.learned_rates(posting.bidder).map_or_else(given, |rate| rate(bid));
            }
        }
        postings.sort_by_key(Posting::rank);
        *rates_epoch = ledger.rates_epoch();
        STEPS_PER_BID * postings.len()
    }

    fn sort(&mut self) -> usize {
        let sorted = self.unsorted.drain(..).map(|id| {
            let Keyword { postings, negatives, is_unsorted, .. } = &mut self.keywords[id];
            *is_unsorted = false;
            // A stable sort finds the run that was in order before, and only merges the rest in.
            postings.sort_by_key(Posting::rank);
            negatives.iter_mut().for_each(|it| it.all.sort());
            2 * (postings.len() + negatives.as_ref().map_or(0, |it| it.all.len()))
        });
        sorted.sum()
    }

    /// Drops a keyword's old bids, of all bidders in one pass, and the keyword if it has no others.
    fn sweep(&mut self, id: KeywordId) -> usize {
        let indexing = self
            .queue
            .front()
            .map(|it| &it.0)
            .zip(self.indexing.as_ref().map(|it| it.0.generation));
        let is_kept = |bidder: AccountHandle, generation: Generation| {
            generation == self.bidders[bidder.index()].indexed.generation
                || indexing == Some((&bidder, generation))
        };
        let Keyword { postings, negatives, is_unswept, has_multi_slot, summary_key, .. } =
            &mut self.keywords[id];
        let bids = postings.len() + negatives.as_ref().map_or(0, |it| it.all.len());
        *is_unswept = false;
        postings.retain(|it| is_kept(it.bidder, it.generation));
        *has_multi_slot = postings.iter().any(Posting::is_multi_slot);
        postings.shrink_to(2 * postings.len());
        if let Some(key) = summary_key.take_if(|_| postings.is_empty()) {
            self.summary_keys.remove(key);
        }
        negatives.take_if(|negatives| {
            negatives.all.retain(|it| is_kept(it.0, it.1));
            negatives.name_ads = negatives.all.iter().any(|it| !it.2.is_empty());
            negatives.all.is_empty()
        });
        if postings.is_empty() && negatives.is_none() {
            self.keywords.remove(id);
        }
        STEPS_PER_BID + 2 * bids
    }
}
