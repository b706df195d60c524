//! Tells a router how each bidder that matches a query stands, for it to rank and price them.

use std::cmp::Reverse;

use allot_api::v1::{Bid, ExcludedAd, Exclusion};
use allot_auction::Offer;
use allot_ledger::{AccountHandle, Ledger};
use allot_protocol::Filter;
use allot_protocol::limits::{EXPLAINED_ADS, EXPLAINED_BIDDERS};
use allot_protocol::pb::{Explained, ExplainedBid};
use foldhash::HashMap;

use crate::Scorer;
use crate::index::BidIndex;
use crate::lists::Matched;
use crate::matcher::Matcher;

const STEPS_PER_ROW: usize = 128;

/// One bidder's bids that match, or its bids on an ad that is an offer of its own.
struct Row {
    /// Its best bid that takes part. Failing that, its best that no negative keyword blocks.
    offer: Offer,
    exclusion: Option<Exclusion>,
    /// Once it has several bids: the highest of each of its first ads, and why that ad is out.
    ads: Vec<(Offer, Option<Exclusion>)>,
}

impl Row {
    /// Takes the bidder's next lower bid.
    fn add(&mut self, index: &BidIndex, offer: Offer, exclusion: Option<Exclusion>) {
        if self.ads.is_empty() {
            self.ads.push((self.offer, self.exclusion));
        }
        let ad_of = |offer: &Offer| &bid_of(index, offer).ad_id;
        match self.ads.iter().position(|(other, _)| ad_of(other) == ad_of(&offer)) {
            Some(at) => self.ads[at].1 = exclusion.and(self.ads[at].1),
            None if self.ads.len() < EXPLAINED_ADS => self.ads.push((offer, exclusion)),
            None => {}
        }
        let distance = |exclusion| match exclusion {
            None => 0,
            Some(Exclusion::NegativeKeyword) => 2,
            Some(_) => 1,
        };
        if distance(exclusion) < distance(self.exclusion) {
            (self.offer, self.exclusion) = (offer, exclusion);
        }
    }

    fn excluded_ads(&self, index: &BidIndex) -> impl Iterator<Item = ExcludedAd> {
        self.ads.iter().filter_map(|(offer, exclusion)| {
            let (bid, exclusion) = (bid_of(index, offer), (*exclusion)?);
            (bid.ad_id != bid_of(index, &self.offer).ad_id).then(|| ExcludedAd {
                ad_id: bid.ad_id.clone(),
                keyword: bid.keyword.clone(),
                bid_micros: bid.bid_micros,
                expected_bid_micros: offer.expected().get(),
                exclusion: exclusion.into(),
            })
        })
    }
}

fn bid_of<'a>(index: &'a BidIndex, offer: &Offer) -> &'a Bid {
    index.bid(AccountHandle::at(offer.contender), offer.place)
}

impl Scorer {
    /// Bidder `wanted` is among those shown if it matches at all. It may be empty.
    pub fn explain(&mut self, ledger: &Ledger, filter: Filter<'_>, wanted: &str) -> Explained {
        self.update_rates(ledger, filter);
        let (index, rules) = (&self.index, ledger.settings().rules());
        self.cache.prepare(ledger, rules.policy());
        let (mut matched, mut rows) = (Matched::default(), Vec::<Row>::new());
        self.steps += matched.find((ledger, index), rules.policy(), filter);
        let mut matcher = Matcher::new((ledger, index), ledger.settings(), &mut self.cache);
        let max_slots =
            |offer: &Offer| ledger.accounts()[AccountHandle::at(offer.contender)].terms.max_slots;
        let (mut places, mut ads_in) =
            (HashMap::<_, usize>::default(), HashMap::<usize, u32>::default());
        matcher.visit_all(matched.key(), |offer, mut exclusion| {
            let ad = (offer.is_candidate || max_slots(&offer) > 1)
                .then(|| &*bid_of(index, &offer).ad_id);
            let at = *places.entry((offer.contender, ad)).or_insert(rows.len());
            let is_new =
                exclusion.is_none() && rows.get(at).is_none_or(|row| row.exclusion.is_some());
            if is_new && ad.is_some() && !offer.is_candidate {
                let ads = ads_in.entry(offer.contender).and_modify(|ads| *ads += 1).or_insert(1);
                exclusion = (*ads > max_slots(&offer)).then_some(Exclusion::OtherAdsFirst);
            }
            match rows.get_mut(at) {
                Some(row) => row.add(index, offer, exclusion),
                None => rows.push(Row { offer, exclusion, ads: Vec::new() }),
            }
        });
        self.steps += matcher.steps() + 32 * rows.len();
        let user = filter.context.read().map_or(0, |it| it.user);
        let seen: HashMap<_, _> = ledger.frequency().of_user(user).collect();

        // A bidder without money is not always out: under `next-bid` it still sets a price.
        let (bidders, count) = (&self.cache.contenders, rows.len());
        let takes_part =
            |row: &Row| row.exclusion.is_none() && rules.takes_part(&row.offer, bidders);
        let (mut taking_part, mut out): (Vec<_>, Vec<_>) = rows.into_iter().partition(takes_part);
        let id = |row: &Row| &bidders[row.offer.contender].id;
        // On the ladder, a bidder's rank depends on the other shards' bids.
        if !rules.uses_ladder() {
            let score = |row: &Row| rules.at_own_bid(&row.offer, bidders).score;
            keep_first(&mut taking_part, |row| {
                (id(row).as_str() != wanted, Reverse(score(row)), id(row))
            });
        }
        keep_first(&mut out, |row| {
            (id(row).as_str() != wanted, Reverse(row.offer.expected()), id(row))
        });

        let (mut explained, mut ads_left) = (Explained::default(), EXPLAINED_BIDDERS);
        let mut positions = HashMap::default();
        for row in taking_part.into_iter().chain(out) {
            let (offer, bidder) = (row.offer, AccountHandle::at(row.offer.contender));
            let (account, bid) = (&ledger.accounts()[bidder], bid_of(index, &offer));
            let exact = self.cache.exact(ledger, offer.contender);
            let short = match offer.bid {
                bid if exact.funds.wallet_left() < bid => Exclusion::WalletEmpty,
                bid if account.left() >= bid && !exact.funds.covers(bid) => Exclusion::AheadOfPace,
                _ => Exclusion::CannotCoverPrice,
            };
            let contenders = explained.contenders.get_or_insert_default();
            let contender = *positions.entry(bidder).or_insert_with(|| {
                contenders.push(&exact, account.revision, account.terms.billing);
                contenders.count() as u32 - 1
            });
            // A bidder that is paused has one reason for all its ads.
            let most = if ledger.inactive_reason(bidder).is_some() { 0 } else { ads_left };
            let excluded_ads: Vec<_> = row.excluded_ads(index).take(most).collect();
            ads_left -= excluded_ads.len();
            explained.bids.push(ExplainedBid {
                bid: Some(bid.clone()),
                contender,
                place: offer.place,
                click_rate_ppm: offer.rate.millionths(),
                learned_click_rate_ppm: ledger
                    .learned_rates(bidder)
                    .map_or(0, |rate| rate(bid).millionths()),
                quality_ppm: offer.quality.ppm(),
                is_candidate: offer.is_candidate,
                seen_placements: seen.get(&bidder).copied().unwrap_or(0),
                exclusion: row.exclusion.unwrap_or_default().into(),
                if_unable: account.no_money_reason().unwrap_or(short).into(),
                planned: offer.planned,
                excluded_ads,
            });
        }
        self.steps += STEPS_PER_ROW * explained.bids.len();
        Explained { omitted: (count - explained.bids.len()) as u32, ..explained }
    }
}

/// Keeps those that can be shown, and the one that may set the price of the last.
fn keep_first<T, K: Ord>(rows: &mut Vec<T>, key: impl FnMut(&T) -> K) {
    if rows.len() > EXPLAINED_BIDDERS {
        rows.select_nth_unstable_by_key(EXPLAINED_BIDDERS, key);
        rows.truncate(EXPLAINED_BIDDERS + 1);
    }
}
