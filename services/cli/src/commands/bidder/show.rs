//! Bidders as tables and as JSON.

use allot_api::v1::{Bid, Bidder, Billing, GetBidderResponse};
use allot_protocol::{BidderTerms, match_type, name_of};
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

pub fn one(found: &GetBidderResponse, with_bids: bool, global: &Global) -> Result<()> {
    let bidder = found.bidder.clone().unwrap_or_default();
    let learned = |at: usize| output::rate(*found.learned_click_rates_ppm.get(at)?);
    if global.json {
        let mut json = to_json(&bidder);
        json["bids"] =
            found.bids.iter().enumerate().map(|(at, bid)| bid_to_json(bid, learned(at))).collect();
        return output::json(json);
    }
    let mut terms = BidderTerms::from(&bidder);
    if bidder.day_time_zone != terms.zone {
        terms.zone += &format!(" (from the end of this day, which is in {})", bidder.day_time_zone);
    }
    // The state says whether it is paused.
    let terms = terms::as_text(terms).into_iter().filter(|(name, _)| *name != "paused");
    let figures = [
        ("budget day", bidder.day.clone()),
        ("spent today", money(bidder.spent_today_micros)),
        ("held", money(bidder.held_micros)),
        ("spent in all", money(bidder.spent_total_micros)),
        ("bids", output::count(bidder.bid_count.into())),
    ];
    let fields = [("bidder", bidder.id.clone()), ("state", state(&bidder))].into_iter();
    let terms = terms.filter_map(|(name, value)| Some((name, value?)));
    output::line(output::fields(fields.chain(terms).chain(figures)))?;
    if !with_bids || found.bids.is_empty() {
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

fn state(bidder: &Bidder) -> String {
    output::exclusion(bidder.exclusion())
        .map_or("serving".into(), |why| format!("not serving: {why}"))
}

fn match_name(bid: &Bid) -> String {
    format!("{}{}", if bid.negative { "negative-" } else { "" }, name_of(match_type(bid)))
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
