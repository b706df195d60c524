//! Short ways to write bidders and queries.

use allot_api::v1::{
    AllocateRequest, Bid, BidList, BidderUpdate, Billing, Candidate, Event, EventKind, MatchType,
};
use allot_auction::Micros;

pub fn micros(amount: &str) -> i64 {
    amount.parse::<Micros>().expect("a test's amount is valid").get()
}

/// Seconds since 1970, from RFC 3339.
pub fn time(text: &str) -> i64 {
    text.parse::<jiff::Timestamp>().expect("a test's time is valid").as_second()
}

pub fn query(text: &str) -> AllocateRequest {
    AllocateRequest { query: text.into(), ..AllocateRequest::default() }
}

pub fn event(kind: EventKind, token: &str) -> Event {
    Event { token: token.into(), kind: kind.into(), value_micros: 0 }
}

pub fn bid(keyword: &str, amount: &str) -> Bid {
    Bid { keyword: keyword.into(), bid_micros: micros(amount), ..Bid::default() }
}

/// A bid that takes part when a request names its ad.
pub fn candidate_bid(ad_id: &str, amount: &str) -> Bid {
    Bid { ad_id: ad_id.into(), match_type: MatchType::Candidate.into(), ..bid("", amount) }
}

/// A request for a slot for each of these ads, and for no others.
pub fn among(ads: &[&str]) -> AllocateRequest {
    let candidates = ads.iter().map(|ad| Candidate { ad_id: (*ad).into(), ..Candidate::default() });
    AllocateRequest {
        candidates: candidates.collect(),
        candidates_only: true,
        slots: ads.len() as u32,
        ..query("")
    }
}

pub fn bidder(id: &str, daily_budget: &str) -> BidderUpdate {
    BidderUpdate {
        id: id.into(),
        daily_budget_micros: Some(micros(daily_budget)),
        ..Default::default()
    }
}

/// Lets a test chain a bidder's bids and terms.
pub trait BidderBuilder: Sized {
    fn with(self, bid: Bid) -> Self;
    fn billed_on(self, billing: Billing) -> Self;
    fn in_zone(self, zone: &str) -> Self;
    fn in_wallet(self, id: &str) -> Self;

    fn bids(self, keyword: &str, amount: &str) -> Self {
        self.with(bid(keyword, amount))
    }
}

impl BidderBuilder for BidderUpdate {
    fn with(mut self, bid: Bid) -> Self {
        self.bids.get_or_insert_with(BidList::default).bids.push(bid);
        self
    }

    fn billed_on(self, billing: Billing) -> Self {
        Self { billing: billing.into(), ..self }
    }

    fn in_zone(self, zone: &str) -> Self {
        Self { time_zone: Some(zone.into()), ..self }
    }

    fn in_wallet(self, id: &str) -> Self {
        Self { wallet: Some(id.into()), ..self }
    }
}

/// A zone in which it is about noon, so that no budget day ends in a test on the real clock.
pub fn zone_at_noon() -> String {
    format!("Etc/GMT{:+}", allot_clock::Clock::system().now() / 3600 % 24 - 12)
}
