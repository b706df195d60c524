//! Says how a bidder fares in the auctions.

use allot_api::v1::{Bid, DiagnoseBidderResponse};
use allot_text::{match_name, state};
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::output::{self, count, money};

pub fn print(found: &DiagnoseBidderResponse, global: &Global) -> Result<()> {
    let bidder = found.bidder.clone().unwrap_or_default();
    if global.json {
        return output::json(to_json(found));
    }
    if found.partial {
        output::warn("a shard did not answer, so some rivals are missing");
    }
    output::line(output::fields([
        ("bidder", bidder.id.clone()),
        ("state", state(&bidder)),
        ("spent today", money(bidder.spent_today_micros)),
        ("auctions", allot_text::auctions(found)),
    ]))?;
    if found.samples == 0 {
        return Ok(());
    }
    output::line(format!(
        "\nThese are estimates, from samples of the requests since {1}.\n\
         Samples: {0} in all, {2} matched, and {3} decided again with today's bids and money.\n",
        count(found.samples.into()),
        output::time(found.since_time),
        count(found.matched_samples.into()),
        found.decided_samples
    ))?;
    let usual = [
        ("all", found.requests),
        ("matched", found.matched),
        ("  won", found.won),
        ("  outbid", found.outbid),
    ];
    let kept_out = found.kept_out.iter().map(|it| {
        [
            format!("  kept out: {}", output::exclusion(it.exclusion()).unwrap_or("unknown")),
            count(it.requests),
        ]
    });
    let rows =
        usual.into_iter().map(|(name, requests)| [name.into(), count(requests)]).chain(kept_out);
    output::line(output::table(["requests", ">about"], rows))?;
    if !found.outbid_bids.is_empty() {
        let rows = found.outbid_bids.iter().map(|it| {
            let winning = if it.winning_bid_micros > 0 {
                allot_text::rough_money(it.winning_bid_micros)
            } else {
                "none".into()
            };
            [
                it.keyword.clone(),
                it.ad_id.clone(),
                count(it.requests),
                money(it.bid_micros),
                winning,
            ]
        });
        output::line(format!(
            "\n{}",
            output::table(["outbid on", "ad", ">requests", ">bid", ">would win half"], rows)
        ))?;
    }
    if found.unmatched_count > 0 {
        let rows = found
            .unmatched_bids
            .iter()
            .map(|it| [it.keyword.clone(), match_name(it), it.ad_id.clone()]);
        let (unmatched, all) = (found.unmatched_count, bidder.bid_count - bidder.negative_count);
        let all = output::quantity(all.into(), "bid");
        output::line(format!(
            "\nNo sample matches {unmatched} of its {all}. Such a keyword is rare, or misspelt."
        ))?;
        output::line(output::table(["keyword", "match", "ad"], rows))?;
    }
    Ok(())
}

fn to_json(found: &DiagnoseBidderResponse) -> Value {
    let kept_out = found.kept_out.iter().map(
        |it| json!({ "reason": output::exclusion_name(it.exclusion()), "requests": it.requests }),
    );
    let outbid = found.outbid_bids.iter().map(|it| {
        json!({
            "keyword": it.keyword, "ad": it.ad_id, "requests": it.requests, "bid_micros": it.bid_micros,
            "winning_bid_micros": Some(it.winning_bid_micros).filter(|it| *it > 0),
        })
    });
    let unmatched =
        |it: &Bid| json!({ "keyword": it.keyword, "match": match_name(it), "ad": it.ad_id });
    json!({
        "id": found.bidder.as_ref().map(|it| &it.id),
        "not_serving": found.bidder.as_ref().and_then(|it| output::exclusion_name(it.exclusion())),
        "sampled": true,
        "since": (found.since_time != 0).then(|| output::time(found.since_time)),
        "samples": found.samples,
        "matched_samples": found.matched_samples,
        "decided_samples": found.decided_samples,
        "requests": found.requests,
        "matched": found.matched,
        "won": found.won,
        "outbid": found.outbid,
        "kept_out": Value::from_iter(kept_out),
        "outbid_bids": Value::from_iter(outbid),
        "unmatched_count": found.unmatched_count,
        "unmatched_bids": Value::from_iter(found.unmatched_bids.iter().map(unmatched)),
        "partial": found.partial,
    })
}
