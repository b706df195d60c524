//! One bidder while its rows come in.

use std::collections::hash_map::Entry;

use allot_api::v1::{Bid, BidList, BidderUpdate, Billing};
use allot_auction::Text;
use allot_protocol::limits;
use foldhash::HashMap;
use prost::Message;

use super::terms::BidderColumns;
use crate::Options;
use crate::error::{Error, Place};
use crate::warnings::Warnings;

/// Room for the request that carries a bidder.
const ENVELOPE_BYTES: usize = 64;

pub(super) struct Draft {
    pub id: String,
    /// Its first row.
    pub place: Place,
    pub terms: BidderColumns,
    /// It comes from a platform that prices per click.
    pub per_click: bool,
    bids: Vec<(Bid, Place)>,
}

impl Draft {
    pub fn new(id: String, place: Place) -> Self {
        Self { id, place, terms: BidderColumns::default(), per_click: false, bids: Vec::new() }
    }

    pub fn add(&mut self, bid: Bid, place: &Place) -> Result<(), Error> {
        limits::bid(&bid)
            .map_err(|cause| place.error(format!("{cause}; correct or remove the row")))?;
        self.bids.push((bid, place.clone()));
        Ok(())
    }

    pub fn finish(self, options: &Options, warnings: &mut Warnings) -> Result<BidderUpdate, Error> {
        let Self { id, place, terms, per_click, bids } = self;
        let mut update = terms.update(id, &place, options, warnings)?;
        if per_click && update.billing() == Billing::Unspecified {
            update.set_billing(Billing::Click);
        }
        let mut bids = highest(bids);
        let (mut offers, mut unrated) = (false, false);
        for (bid, place) in bids.iter_mut().filter(|(bid, _)| !bid.negative) {
            offers = true;
            if bid.click_rate_ppm == 0 {
                bid.click_rate_ppm = options.click_rate.map_or(0, |rate| rate.ppm());
                unrated |= options.click_rate.is_none();
            }
            if bid.bid_micros == 0 {
                warnings.note("bids of zero, which take no part", place, &bid.keyword);
            } else if bid.bid_micros > update.daily_budget_micros() {
                warnings.note(
                    "bids above the daily budget, which take no part",
                    place,
                    &bid.keyword,
                );
            }
            if bid.keyword.contains(|c: char| c.is_control() && !c.is_whitespace()) {
                warnings.note("keywords with control characters", place, &bid.keyword);
            }
        }
        if !offers {
            warnings.note("bidders with no bids", &place, &update.id);
        }
        if unrated && update.billing() == Billing::Click {
            let what = "billed per click with no click rate, so that each placement holds a whole \
                        click's price (pass --click-rate)";
            warnings.note(what, &place, &update.id);
        }
        update.bids = Some(BidList { bids: bids.into_iter().map(|(bid, _)| bid).collect() });
        allot_protocol::check_update(&mut update).map_err(|cause| place.error(cause))?;
        if update.encoded_len() + ENVELOPE_BYTES > limits::MESSAGE_BYTES {
            let (id, limit) = (&update.id, limits::MESSAGE_BYTES);
            return Err(
                place.error(format!("bidder {id:?} has over {limit} bytes of bids; split it"))
            );
        }
        Ok(update)
    }
}

/// Of bids that differ only in amount or spelling, keeps the highest in the place of the first.
fn highest(bids: Vec<(Bid, Place)>) -> Vec<(Bid, Place)> {
    let mut places = HashMap::with_capacity_and_hasher(bids.len(), Default::default());
    let mut kept: Vec<(Bid, Place)> = Vec::with_capacity(bids.len());
    for (bid, place) in bids {
        let key =
            (Text::new(bid.keyword.as_str()), bid.match_type, bid.negative, bid.ad_id.clone());
        match places.entry(key) {
            Entry::Vacant(entry) => {
                entry.insert(kept.len());
                kept.push((bid, place));
            }
            Entry::Occupied(entry) if bid.bid_micros > kept[*entry.get()].0.bid_micros => {
                kept[*entry.get()] = (bid, place);
            }
            Entry::Occupied(_) => {}
        }
    }
    kept
}
