//! Finds and changes single bids in a list of any length.

use std::collections::BTreeSet;

use allot_api::v1::Bid;
use allot_protocol::BidName;
use prost::Message;

use super::Bids;

/// Where each bid of one list is. It is made for the first edit, and kept until the list is replaced.
#[derive(Debug, Default)]
pub(super) struct Lookup {
    /// Each bid's [lookup key](BidName::lookup_key) and place.
    places: BTreeSet<(u64, u32)>,
    /// Of all the bids, encoded.
    bytes: usize,
}

impl Lookup {
    pub fn of(bids: &Bids) -> Self {
        let places = bids.iter().zip(0..).map(|(bid, at)| (BidName::of(bid).lookup_key(), at));
        Self { places: places.collect(), bytes: bids.iter().map(Message::encoded_len).sum() }
    }
}

/// What an edit has done so far.
#[derive(Debug, Default)]
pub struct Edits {
    pub added: u32,
    pub changed: u32,
    pub removed: Vec<Bid>,
    /// The places that have another bid than before, or none any more.
    pub places: BTreeSet<u32>,
}

pub struct Editor<'a> {
    pub(super) bids: &'a mut Bids,
    pub(super) lookup: &'a mut Lookup,
    pub edits: Edits,
}

impl Editor<'_> {
    pub fn bids(&self) -> &Bids {
        self.bids
    }

    pub fn bytes(&self) -> usize {
        self.lookup.bytes
    }

    /// The places of the bids that may have the same keyword and ad, rising.
    fn near(&self, bid: &Bid) -> impl DoubleEndedIterator<Item = usize> + use<'_> {
        let key = BidName::of(bid).lookup_key();
        self.lookup.places.range((key, 0)..=(key, u32::MAX)).map(|it| it.1 as usize)
    }

    /// The places of the bids with this one's name, rising. A list may have a bid twice.
    pub fn places_of(&self, bid: &Bid) -> Vec<usize> {
        let name = BidName::of(bid);
        self.near(bid).filter(|at| BidName::of(&self.bids[*at]) == name).collect()
    }

    /// The last bid that learning takes for the same as this one.
    pub fn last_with_key_of(&self, bid: &Bid) -> Option<&Bid> {
        let mut near = self.near(bid).map(|at| &self.bids[at]);
        near.rfind(|it| !it.negative && (&it.keyword, &it.ad_id) == (&bid.keyword, &bid.ad_id))
    }

    pub fn remove(&mut self, bid: &Bid) {
        self.places_of(bid).into_iter().rev().for_each(|place| self.remove_at(place));
    }

    pub fn put(&mut self, bid: Bid) {
        let places = self.places_of(&bid);
        let Some((&first, repeats)) = places.split_first() else {
            self.bids.append(vec![bid]);
            self.edits.added += 1;
            return self.enter(self.bids.len() - 1);
        };
        repeats.iter().rev().for_each(|place| self.remove_at(*place));
        let old = &self.bids[first];
        let rate = if bid.click_rate_ppm == 0 { old.click_rate_ppm } else { bid.click_rate_ppm };
        if (old.bid_micros, old.click_rate_ppm) != (bid.bid_micros, rate) {
            self.leave(first);
            let own = self.bids.get_mut(first);
            (own.bid_micros, own.click_rate_ppm) = (bid.bid_micros, rate);
            self.edits.changed += 1;
            self.enter(first);
        }
    }

    fn remove_at(&mut self, place: usize) {
        let last = self.bids.len() - 1;
        self.leave(place);
        if place < last {
            self.leave(last);
        }
        self.edits.removed.push(self.bids.swap_remove(place));
        if place < last {
            self.enter(place);
        }
    }

    fn enter(&mut self, place: usize) {
        let bid = &self.bids[place];
        self.lookup.places.insert((BidName::of(bid).lookup_key(), place as u32));
        self.lookup.bytes += bid.encoded_len();
        self.edits.places.insert(place as u32);
    }

    fn leave(&mut self, place: usize) {
        let bid = &self.bids[place];
        self.lookup.places.remove(&(BidName::of(bid).lookup_key(), place as u32));
        self.lookup.bytes -= bid.encoded_len();
        self.edits.places.insert(place as u32);
    }
}
