//! Every bidder's bids, and the index that finds them by query.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use allot_api::v1::{Bid, BidList, Billing};
use allot_auction::{ClickRate, KeywordIndex, Micros, Text};
use allot_wire::match_type;

use crate::account::{Accounts, Handle};
use crate::record::{Change, Key, Kind};

/// Keeps checkpoint values small, which sled needs.
const BIDS_PER_RECORD: usize = 64;

/// A bid as the index holds it: all that scoring needs, without a visit to the bid itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Posting {
    pub bidder: Handle,
    /// The bid's place in its bidder's list.
    pub place: u32,
    pub amount: Micros,
    /// [`ClickRate::ALWAYS`] unless the bidder pays per click.
    pub rate: ClickRate,
    pub names_ad: bool,
}

impl Posting {
    pub fn new(bidder: Handle, place: u32, bid: &Bid, billing: Billing) -> Self {
        let rate = ClickRate::from_ppm(bid.click_rate_ppm).filter(|_| billing == Billing::Click);
        Self {
            bidder,
            place,
            amount: Micros::clamped(bid.bid_micros),
            rate: rate.unwrap_or(ClickRate::ALWAYS),
            names_ad: !bid.ad_id.is_empty(),
        }
    }

    #[inline]
    pub fn expected(&self) -> Micros {
        self.rate.per_showing(self.amount)
    }

    /// The highest expected bid comes first, and of one bidder's equal bids the first in its list.
    #[inline]
    pub fn rank(&self) -> u128 {
        let shortfall = Micros::MAX.minus(self.expected()).get() as u128;
        shortfall << 64 | (self.bidder.index() as u128) << 32 | u128::from(self.place)
    }
}

impl Ord for Posting {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.rank().cmp(&other.rank())
    }
}

impl PartialOrd for Posting {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Debug, Default)]
pub struct Catalog {
    bids: Vec<Vec<Bid>>,
    pub offers: KeywordIndex<Posting>,
    pub negatives: KeywordIndex<Posting>,
    /// For each changed list, how many bids the last checkpoint has.
    unsaved: BTreeMap<Handle, usize>,
}

impl Catalog {
    pub fn bids(&self, bidder: Handle) -> &[Bid] {
        self.bids.get(bidder.index()).map_or(&[], Vec::as_slice)
    }

    pub fn bid(&self, posting: &Posting) -> &Bid {
        &self.bids(posting.bidder)[posting.place as usize]
    }

    /// Gives a bidder these bids, or with `None` files the ones it has under a new billing.
    pub fn replace(&mut self, bidder: Handle, bids: Option<Vec<Bid>>, billing: Billing) {
        let old = self.bids.get_mut(bidder.index()).map(std::mem::take).unwrap_or_default();
        self.unsaved.entry(bidder).or_insert(old.len());
        for bid in &old {
            let keyword = Text::new(bid.keyword.as_str());
            self.index_of(bid).remove(&keyword, match_type(bid), |it| it.bidder == bidder);
        }
        self.append(bidder, bids.unwrap_or(old), billing);
    }

    /// [`Catalog::sort`] must follow before the next search.
    pub fn append(&mut self, bidder: Handle, bids: Vec<Bid>, billing: Billing) {
        if self.bids.len() <= bidder.index() {
            self.bids.resize_with(bidder.index() + 1, Vec::new);
        }
        for (place, bid) in (self.bids(bidder).len() as u32..).zip(&bids) {
            let posting = Posting::new(bidder, place, bid, billing);
            self.index_of(bid).insert(&Text::new(bid.keyword.as_str()), match_type(bid), posting);
        }
        self.bids[bidder.index()].extend(bids);
    }

    pub fn sort(&mut self) {
        self.offers.sort();
        self.negatives.sort();
    }

    fn index_of(&mut self, bid: &Bid) -> &mut KeywordIndex<Posting> {
        if bid.negative { &mut self.negatives } else { &mut self.offers }
    }

    pub fn save(&mut self, accounts: &Accounts, changes: &mut Vec<Change>) {
        for (bidder, stored) in std::mem::take(&mut self.unsaved) {
            let bids = self.bids(bidder);
            let mut pages = bids.chunks(BIDS_PER_RECORD).map(|bids| BidList { bids: bids.into() });
            for page in 0..stored.max(bids.len()).div_ceil(BIDS_PER_RECORD) {
                let key = Key::of_bidder(Kind::Bids, &accounts[bidder].id, page as u64);
                changes.push(key.with(pages.next().as_ref()));
            }
        }
    }
}
