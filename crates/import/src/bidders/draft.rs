//! One bidder while its rows come in.

use std::collections::hash_map::Entry;

use allot_api::v1::{Bid, BidList, Bidder, BidderUpdate, Billing};
use allot_auction::folded;
use allot_protocol::{BidderTerms, limits};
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
    /// The files list its keywords, so they have all its bids.
    pub lists_bids: bool,
    /// The first of its keywords that was skipped for having no bid.
    pub lacks_bids: Option<Place>,
    bids: Vec<(Bid, Place)>,
}

impl Draft {
    pub fn new(id: String, place: Place) -> Self {
        Self {
            id,
            place,
            terms: BidderColumns::default(),
            per_click: false,
            lists_bids: false,
            lacks_bids: None,
            bids: Vec::new(),
        }
    }

    pub fn add(&mut self, bid: Bid, place: &Place) -> Result<(), Error> {
        limits::bid(&bid)
            .map_err(|cause| place.error(format!("{cause}; correct or remove the row")))?;
        self.bids.push((bid, place.clone()));
        Ok(())
    }

    /// `stored` is the bidder as the cluster has it.
    pub fn finish(
        mut self,
        stored: Option<&Bidder>,
        options: &Options,
        warnings: &mut Warnings,
    ) -> Result<BidderUpdate, Error> {
        let before = stored.map(BidderTerms::from);
        let mut change =
            self.terms.update((&self.id, &self.place), before.as_ref(), options, warnings)?;
        if self.per_click && change.billing.is_none() {
            change.billing = Some(Billing::Click);
            if before.as_ref().is_some_and(|terms| terms.billing != Billing::Click) {
                let what =
                    "billed per click from now on, as their platform does (or pass --billing)";
                warnings.note(what, &self.place, &self.id);
            }
        }
        if before.as_ref().is_some_and(|terms| terms.paused) && change.paused == Some(false) {
            warnings.note("paused in the cluster, and resumed by the files", &self.place, &self.id);
        }
        let terms = before.unwrap_or_default().updated(change.clone());
        let mut update = change.for_bidder(self.id.clone());
        if self.lists_bids || stored.is_none() {
            self.bids = highest(std::mem::take(&mut self.bids));
            self.rate_bids(terms.billing, options, warnings);
            self.warn_of_bids(&terms, warnings);
            self.check_losses(stored.unwrap_or(&Bidder::default()), warnings)?;
            update.bids =
                Some(BidList { bids: self.bids.into_iter().map(|(bid, _)| bid).collect() });
        } else if let Some((_, place)) = self.bids.first() {
            let what =
                "left with the bids and negatives that they have, as no file has their keywords";
            warnings.note(what, place, &self.id);
        }
        allot_protocol::check_update(&mut update).map_err(|cause| self.place.error(cause))?;
        if update.encoded_len() + ENVELOPE_BYTES > limits::MESSAGE_BYTES {
            let (id, limit) = (&update.id, limits::MESSAGE_BYTES);
            return Err(self
                .place
                .error(format!("bidder {id:?} has over {limit} bytes of bids; split it")));
        }
        Ok(update)
    }

    fn rate_bids(&mut self, billing: Billing, options: &Options, warnings: &mut Warnings) {
        let default =
            self.terms.click_rate.get().copied().or(options.click_rate.map(|it| it.ppm()));
        let unrated =
            self.bids.iter_mut().filter(|(bid, _)| !bid.negative && bid.click_rate_ppm == 0);
        let count = unrated.map(|(bid, _)| bid.click_rate_ppm = default.unwrap_or(0)).count();
        if count > 0 && default.is_none() && billing == Billing::Click {
            let what = "billed per click with no click rate, so that each placement holds a whole \
                        click's price unless rates are learned (pass --click-rate)";
            warnings.note(what, &self.place, &self.id);
        }
    }

    fn warn_of_bids(&self, terms: &BidderTerms, warnings: &mut Warnings) {
        if let Some(place) = &self.terms.automatic_bids {
            let what =
                "campaigns that bid automatically, so that their bids here are only placeholders";
            warnings.note(what, place, &self.id);
        }
        for (bid, place) in self.bids.iter().filter(|(bid, _)| !bid.negative) {
            // A bid on a candidate has no keyword.
            let name = if bid.keyword.is_empty() { &bid.ad_id } else { &bid.keyword };
            let mut note = |what| warnings.note(what, place, name);
            if bid.bid_micros == 0 {
                note("bids of zero, which take no part");
            } else if bid.bid_micros > terms.daily_budget.get() {
                note("bids above the daily budget, which take no part");
            }
            if bid.keyword.contains(|c: char| c.is_control() && !c.is_whitespace()) {
                note("keywords with control characters");
            }
            if bid.keyword.split(" -").skip(1).any(|word| word.starts_with(char::is_alphabetic)) {
                note(
                    "bids on all their words, those after a minus sign too (give negatives rows of their own)",
                );
            }
        }
    }

    /// The files' bids replace the stored ones, which is a loss if the files are not whole.
    fn check_losses(&self, stored: &Bidder, warnings: &mut Warnings) -> Result<(), Error> {
        let has = |negative| self.bids.iter().any(|(bid, _)| bid.negative == negative);
        let mut note = |what| warnings.note(what, &self.place, &self.id);
        match (has(false), stored.bid_count > stored.negative_count, &self.lacks_bids) {
            (true, ..) if 2 * self.bids.len() < stored.bid_count as usize => {
                note("bidders that lose most of their bids, as the files' bids replace them all");
            }
            (true, ..) => {}
            (false, true, Some(place)) => {
                return Err(place.error(format!(
                    "no keyword of {:?} has a bid, so the import would erase its bids; give bids, \
                     or remove its rows",
                    self.id
                )));
            }
            (false, true, None) => note("bidders that lose all their bids, as the files have none"),
            (false, false, _) => note("bidders with no bids"),
        }
        if stored.negative_count > 0 && !has(true) {
            note("bidders that lose all their negative keywords, as the files have none");
        }
        Ok(())
    }
}

/// Of bids that differ only in amount or spelling, keeps the highest in the place of the first.
fn highest(bids: Vec<(Bid, Place)>) -> Vec<(Bid, Place)> {
    let mut places = HashMap::with_capacity_and_hasher(bids.len(), Default::default());
    let mut kept: Vec<(Bid, Place)> = Vec::with_capacity(bids.len());
    for (bid, place) in bids {
        let key =
            (folded(&bid.keyword).into_owned(), bid.match_type, bid.negative, bid.ad_id.clone());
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
