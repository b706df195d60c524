//! Bidders as tables and as JSON.

use allot_api::v1::{Bid, Bidder, Billing, GetBidderResponse};
use allot_wire::{match_type, name_of};
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::output::{self, money, time};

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
    if global.json {
        let mut json = to_json(&bidder);
        json["bids"] = found.bids.iter().map(bid_to_json).collect();
        return output::json(json);
    }
    let mut zone = bidder.time_zone.clone();
    if bidder.day_time_zone != zone {
        zone += &format!(" (from the end of this day, which is in {})", bidder.day_time_zone);
    }
    let fields = [
        ("bidder", Some(bidder.id.clone())),
        ("state", Some(state(&bidder))),
        ("billing", Some(name_of(bidder.billing()))),
        ("pacing", Some(name_of(bidder.pacing()))),
        ("time zone", Some(zone)),
        ("start", limit(bidder.start_time)),
        ("end", limit(bidder.end_time)),
        ("budget day", Some(bidder.day.clone())),
        ("daily budget", Some(money(bidder.daily_budget_micros))),
        ("spent today", Some(money(bidder.spent_today_micros))),
        ("held", Some(money(bidder.held_micros))),
        ("lifetime budget", bidder.lifetime_budget_micros.map(money)),
        ("spent in all", Some(money(bidder.spent_total_micros))),
        ("bids", Some(output::count(bidder.bid_count.into()))),
    ];
    output::line(output::fields(
        fields.into_iter().filter_map(|(name, value)| Some((name, value?))),
    ))?;
    if !with_bids || found.bids.is_empty() {
        return Ok(());
    }
    let rows = found.bids.iter().map(|bid| {
        let amount = (!bid.negative).then(|| money(bid.bid_micros));
        let rate = (!bid.negative && bidder.billing() == Billing::Click)
            .then(|| click_rate(bid).to_string());
        [
            bid.keyword.clone(),
            match_name(bid),
            amount.unwrap_or_default(),
            rate.unwrap_or_default(),
            bid.ad_id.clone(),
        ]
    });
    output::line(format!(
        "\n{}",
        output::table(["keyword", "match", ">bid", ">click rate", "ad"], rows)
    ))
}

fn state(bidder: &Bidder) -> String {
    output::exclusion(bidder.exclusion())
        .map_or("serving".into(), |why| format!("not serving: {why}"))
}

fn limit(seconds: i64) -> Option<String> {
    (seconds != 0).then(|| time(seconds))
}

fn match_name(bid: &Bid) -> String {
    format!("{}{}", if bid.negative { "negative-" } else { "" }, name_of(match_type(bid)))
}

fn click_rate(bid: &Bid) -> f64 {
    if bid.click_rate_ppm == 0 { 1.0 } else { f64::from(bid.click_rate_ppm) / 1e6 }
}

fn to_json(bidder: &Bidder) -> Value {
    let not_serving = output::exclusion_name(bidder.exclusion());
    json!({
        "id": bidder.id,
        "daily_budget_micros": bidder.daily_budget_micros,
        "spent_today_micros": bidder.spent_today_micros,
        "held_micros": bidder.held_micros,
        "lifetime_budget_micros": bidder.lifetime_budget_micros,
        "spent_total_micros": bidder.spent_total_micros,
        "billing": name_of(bidder.billing()),
        "pacing": name_of(bidder.pacing()),
        "time_zone": bidder.time_zone,
        "day": bidder.day,
        "paused": bidder.paused,
        "start": limit(bidder.start_time),
        "end": limit(bidder.end_time),
        "bid_count": bidder.bid_count,
        "serving": not_serving.is_none(),
        "not_serving": not_serving,
    })
}

fn bid_to_json(bid: &Bid) -> Value {
    json!({
        "keyword": bid.keyword,
        "match": match_name(bid),
        "bid_micros": bid.bid_micros,
        "ad": bid.ad_id,
        "click_rate": click_rate(bid),
    })
}
