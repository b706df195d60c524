//! Bidders as tables and as JSON.

use allot_api::v1::{Bid, Bidder, Billing, GetBidderResponse};
use allot_protocol::{BidderTerms, name_of};
use allot_text::{match_name, state};
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::output::{self, money};
use crate::terms;

pub fn list(bidders: &[Bidder], global: &Global) -> Result<()> {
    if global.json {
        return output::json(Value::from_iter(bidders.iter().map(to_json)));
    }
    let rows = bidders.iter().map(|bidder| {
        [
            bidder.id.clone(),
            money(bidder.daily_budget_micros),
            money(bidder.spent_today_micros),
            money(bidder.held_micros),
            output::count(bidder.bid_count.into()),
            name_of(bidder.billing()),
            state(bidder),
        ]
    });
    let headings =
        ["bidder", ">daily budget", ">spent today", ">held", ">bids", "billing", "state"];
    output::line(output::table(headings, rows))
}

/// What is shown of a bidder besides its terms and its money.
pub enum Extra {
    /// Its bids, and how it fares in auctions if that is known.
    Bids(Option<String>),
    /// How many bids a new list has removed, if it got one.
    Removed(Option<usize>),
}

pub fn one(found: &GetBidderResponse, extra: Extra, global: &Global) -> Result<()> {
    let bidder = found.bidder.clone().unwrap_or_default();
    let learned = |at: usize| output::rate(*found.learned_click_rates_ppm.get(at)?);
    if global.json {
        let mut json = to_json(&bidder);
        json["bids"] =
            found.bids.iter().enumerate().map(|(at, bid)| bid_to_json(bid, learned(at))).collect();
        if let Extra::Removed(Some(removed)) = extra {
            json["removed_bids"] = removed.into();
        }
        return output::json(json);
    }
    let mut terms = BidderTerms::from(&bidder);
    if bidder.day_time_zone != terms.zone {
        terms.zone += &format!(" (from the end of this day, which is in {})", bidder.day_time_zone);
    }
    // The state says whether it is paused.
    let terms = terms::as_text(terms).into_iter().filter(|(name, _)| *name != "paused");
    let refunded = Some(bidder.refunded_total_micros).filter(|it| *it > 0);
    let figures = [
        ("budget day", Some(bidder.day.clone())),
        ("spent today", Some(money(bidder.spent_today_micros))),
        ("held", Some(money(bidder.held_micros))),
        ("spent in all", Some(money(bidder.spent_total_micros))),
        ("refunded in all", refunded.map(money)),
        ("bids", Some(output::count(bidder.bid_count.into()))),
        ("revision", Some(bidder.revision.to_string())),
    ];
    let auctions = if let Extra::Bids(summary) = &extra { summary.clone() } else { None };
    let first = [
        ("bidder", Some(bidder.id.clone())),
        ("state", Some(state(&bidder))),
        ("auctions", auctions),
    ];
    let fields = first.into_iter().chain(terms).chain(figures);
    output::line(output::fields(fields.filter_map(|(name, value)| Some((name, value?)))))?;
    if let Extra::Removed(Some(removed @ 1..)) = extra {
        let plural = if removed == 1 { "" } else { "s" };
        output::line(format!(
            "\nRemoved {removed} bid{plural} that --bid did not name. `allot bid set` changes one and keeps the rest."
        ))?;
    }
    if !matches!(extra, Extra::Bids(_)) || found.bids.is_empty() {
        return Ok(());
    }
    let rows = found.bids.iter().enumerate().map(|(at, bid)| {
        let amount = (!bid.negative).then(|| money(bid.bid_micros));
        let rate = (!bid.negative
            && bidder.billing() == Billing::Click
            && (bid.click_rate_ppm > 0 || learned(at).is_none()))
        .then(|| click_rate(bid).to_string());
        [
            bid.keyword.clone(),
            match_name(bid),
            amount.unwrap_or_default(),
            rate.unwrap_or_default(),
            learned(at).map(|it| it.to_string()).unwrap_or_default(),
            bid.ad_id.clone(),
        ]
    });
    output::line(format!(
        "\n{}",
        output::table(["keyword", "match", ">bid", ">click rate", ">learned", "ad"], rows)
    ))
}

fn click_rate(bid: &Bid) -> f64 {
    if bid.click_rate_ppm == 0 { 1.0 } else { f64::from(bid.click_rate_ppm) / 1e6 }
}

fn to_json(bidder: &Bidder) -> Value {
    let not_serving = output::exclusion_name(bidder.exclusion());
    let figures = json!({
        "day": bidder.day,
        "spent_today_micros": bidder.spent_today_micros,
        "held_micros": bidder.held_micros,
        "spent_total_micros": bidder.spent_total_micros,
        "refunded_total_micros": bidder.refunded_total_micros,
        "revision": bidder.revision,
        "bid_count": bidder.bid_count,
        "serving": not_serving.is_none(),
        "not_serving": not_serving,
    });
    let parts = [json!({ "id": bidder.id }), terms::as_json(bidder.into()), figures];
    Value::Object(parts.iter().flat_map(Value::as_object).flat_map(Clone::clone).collect())
}

fn bid_to_json(bid: &Bid, learned: Option<f64>) -> Value {
    json!({
        "keyword": bid.keyword,
        "match": match_name(bid),
        "bid_micros": bid.bid_micros,
        "ad": bid.ad_id,
        "click_rate": click_rate(bid),
        "learned_click_rate": learned,
    })
}
