//! This shard's part of the plan that `forecast` follows.

use std::collections::BTreeMap;

use allot_api::v1::PutPlanResponse;
use allot_wire::WHOLE_PPM;
use allot_wire::pb::{self, Allotment, BidderAllotments};
use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::Ledger;
use crate::account::{Accounts, Handle};
use crate::record::{Change, Key, Kind};
use crate::window::{DAY_SECONDS, window_of};

/// Keeps checkpoint values small, which sled needs.
const PER_RECORD: usize = 64;
/// Steps of the golden ratio cover a circle evenly, however many are taken.
const GOLDEN_PPM: u64 = 618_034;

#[derive(Debug, Default)]
pub struct Allotments {
    by_bidder: BTreeMap<Handle, Vec<Allotment>>,
    /// Each bidder with the place in its list.
    by_query: HashMap<Box<str>, Vec<(Handle, usize)>>,
    /// For each changed list, how long it is in the last checkpoint.
    unsaved: BTreeMap<Handle, usize>,
}

impl Allotments {
    /// The bidders that the plan gives a query to, in the window of `now`.
    ///
    /// Bidders that share a query take turns by window. Turns by query would need a counter that
    /// all shards share, and would make a decision depend on how queries were batched.
    pub fn drawn(&self, query: &str, now: i64) -> impl Iterator<Item = Handle> {
        let whole = u64::from(WHOLE_PPM);
        let turn = window_of(now.rem_euclid(DAY_SECONDS)) as u64;
        let point = xxh3_64(query.as_bytes()) % whole + turn * GOLDEN_PPM;
        self.by_query.get(query).into_iter().flatten().filter_map(move |&(bidder, place)| {
            let Allotment { start_ppm, share_ppm, .. } = self.by_bidder[&bidder][place];
            let along = (point + whole - u64::from(start_ppm) % whole) % whole;
            (along < u64::from(share_ppm)).then_some(bidder)
        })
    }

    pub fn load(&mut self, bidder: Handle, page: BidderAllotments) {
        let list = self.by_bidder.entry(bidder).or_default();
        for allotment in page.allotments {
            let sharers = self.by_query.entry(allotment.query.as_str().into()).or_default();
            sharers.push((bidder, list.len()));
            list.push(allotment);
        }
    }

    pub fn save(&mut self, accounts: &Accounts, changes: &mut Vec<Change>) {
        for (bidder, stored) in std::mem::take(&mut self.unsaved) {
            let list = self.by_bidder.get(&bidder).map_or(&[][..], Vec::as_slice);
            let mut pages = list
                .chunks(PER_RECORD)
                .map(|page| BidderAllotments { allotments: page.into(), ..Default::default() });
            changes.extend((0..stored.max(list.len()).div_ceil(PER_RECORD)).map(|page| {
                let key = Key::of_bidder(Kind::Allotments, &accounts[bidder].id, page as u64);
                key.with(pages.next().as_ref())
            }));
        }
    }
}

impl Ledger {
    /// Replaces the plan.
    pub(crate) fn allot(&mut self, plan: pb::Allotments) -> PutPlanResponse {
        let allotments = &mut self.allotments;
        allotments.by_query.clear();
        for (bidder, list) in std::mem::take(&mut allotments.by_bidder) {
            allotments.unsaved.entry(bidder).or_insert(list.len());
        }
        let mut unknown_shares = 0;
        for part in plan.bidders {
            match self.accounts.find_live(&part.bidder_id) {
                Some(bidder) => {
                    allotments.unsaved.entry(bidder).or_insert(0);
                    allotments.load(bidder, part);
                }
                None => unknown_shares += part.allotments.len() as u32,
            }
        }
        PutPlanResponse { unknown_shares }
    }
}
