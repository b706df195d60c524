//! How a bidder fares in the sampled auctions.

use allot_api::v1::DiagnoseBidderResponse;
use allot_text::{count, exclusion, money, rough_money, time};
use maud::{Markup, html};

use crate::parts::{bar, empty, link, name, percent, table};

const MOST_OUTBID: usize = 5;

pub fn section(found: &DiagnoseBidderResponse) -> Markup {
    if found.samples == 0 {
        return empty("No request has been sampled yet, so there is nothing to tell from.");
    }
    let kept_out = found.kept_out.iter().map(|it| {
        (
            format!("Kept out: {}", exclusion(it.exclusion()).unwrap_or("unknown")),
            it.requests,
            "quiet",
        )
    });
    let outcomes = [("Would win".into(), found.won, ""), ("Outbid".into(), found.outbid, "warm")]
        .into_iter()
        .chain(kept_out);
    let outcomes = html! {
        @for (outcome, requests, class) in outcomes {
            @let share = requests as f64 / found.matched as f64;
            tr { td { (outcome) } td.number { (count(requests)) } td.number { (percent(share)) (bar(share, class)) } }
        }
    };
    html! {
        @if found.matched == 0 { p.notice.warm { "Its bids match none of the sampled requests." } }
        @else {
            p { "It matches about " (count(found.matched)) " of " (count(found.requests)) " recent requests." }
            (table("Outcomes", &["If they came now", ">Requests", ">Share"], outcomes))
        }
        ul {
            @for it in found.outbid_bids.iter().take(MOST_OUTBID) {
                li {
                    "Outbid on "
                    @if it.keyword.is_empty() { "ad " (name(&it.ad_id)) }
                    @else { a href=(link("/auction", &[("query", &it.keyword)])) { (name(&it.keyword)) } }
                    " at " (money(it.bid_micros)) ". "
                    @if it.winning_bid_micros > 0 { "About " (rough_money(it.winning_bid_micros)) " would win half of those." }
                }
            }
            @if found.unmatched_count > 0 {
                li {
                    "Bids that match no sample, as a misspelt keyword would: " (count(found.unmatched_count.into())) ", such as "
                    @for (at, it) in found.unmatched_bids.iter().enumerate() {
                        @if at > 0 { ", " } q { (name(if it.keyword.is_empty() { &it.ad_id } else { &it.keyword })) }
                    }
                    "."
                }
            }
        }
        p.quiet {
            "These are estimates from samples since " (time(found.since_time)) "."
            @if found.partial { " A shard did not answer, so some rivals are missing." }
        }
    }
}
