//! Every bidder's bids, and the index that finds them by query.

use std::collections::BTreeMap;

use allot_api::v1::{Bid, BidList};
use allot_auction::{ClickRate, KeywordIndex, Micros, Text};
use allot_wire::match_type;

use crate::account::{Accounts, Handle};
use crate::record::{Change, Key, Kind};

/// Keeps checkpoint values small, which sled needs.
const BIDS_PER_RECORD: usize = 64;

/// A bid as the index holds it: all that scoring needs, without a visit to the bid itself.
#[derive(Clone, Copy, Debug)]
pub struct Posting {
    pub bidder: Handle,
    /// The bid's place in its bidder's list.
    pub place: u32,
    pub amount: Micros,
    pub rate: ClickRate,
    pub negative: bool,
    pub names_ad: bool,
}

#[derive(Debug, Default)]
pub struct Catalog {
    bids: Vec<Vec<Bid>>,
    index: KeywordIndex<Posting>,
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

    pub fn search<'a>(&'a self, query: &str, visit: impl FnMut(&'a [Posting])) {
        self.index.search(query, visit);
    }

    pub fn replace(&mut self, bidder: Handle, bids: Vec<Bid>) {
        if self.bids(bidder) == bids {
            return;
        }
        let old = self.bids.get_mut(bidder.index()).map(std::mem::take).unwrap_or_default();
        self.unsaved.entry(bidder).or_insert(old.len());
        for bid in old {
            let match_type = match_type(&bid);
            self.index.remove(&Text::new(bid.keyword), match_type, |it| it.bidder == bidder);
        }
        self.append(bidder, bids);
    }

    pub fn append(&mut self, bidder: Handle, bids: Vec<Bid>) {
        if self.bids.len() <= bidder.index() {
            self.bids.resize_with(bidder.index() + 1, Vec::new);
        }
        let list = &mut self.bids[bidder.index()];
        for (place, bid) in (list.len() as u32..).zip(&bids) {
            let posting = Posting {
                bidder,
                place,
                amount: Micros::clamped(bid.bid_micros),
                rate: ClickRate::from_ppm(bid.click_rate_ppm).unwrap_or(ClickRate::ALWAYS),
                negative: bid.negative,
                names_ad: !bid.ad_id.is_empty(),
            };
            self.index.insert(&Text::new(bid.keyword.as_str()), match_type(bid), posting);
        }
        list.extend(bids);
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
