//! Writes bidders as a plain file that reads back to the same bidders.

use std::io;

use allot_api::v1::{Bid, GetBidderResponse};
use allot_auction::Micros;
use allot_protocol::{BidderTerms, match_type, name_of};

use crate::guard::spreadsheet_text;

const HEADER: [&str; 20] = [
    "bidder",
    "keyword",
    "bid",
    "daily_budget",
    "match",
    "ad",
    "click_rate",
    "billing",
    "time_zone",
    "lifetime_budget",
    "start",
    "end",
    "status",
    "pacing",
    "targeting",
    "schedule",
    "frequency_cap",
    "max_slots",
    "wallet",
    "learned_click_rate",
];

/// Writes a row for each bid, and one for each bidder with no bids.
///
/// Every row has its bidder's terms, so that the file can be sorted and filtered. A limit that is
/// not set is written as `none`, because an empty cell would keep what a cluster has.
pub fn write_bidders(out: impl io::Write, bidders: &[GetBidderResponse]) -> io::Result<()> {
    let mut out = csv::Writer::from_writer(out);
    out.write_record(HEADER).map_err(io_error)?;
    for GetBidderResponse { bidder, bids, learned_click_rates_ppm } in bidders {
        let Some(bidder) = bidder else { continue };
        let id = spreadsheet_text(&bidder.id);
        let [budget, terms @ ..] = term_cells(bidder.into())?;
        let no_bid = bids.is_empty().then(Default::default);
        let mut learned = learned_click_rates_ppm.iter();
        for [keyword, bid, kind, ad, rate] in bids.iter().map(bid_cells).chain(no_bid) {
            let cells = [&*id, &keyword, &bid, &budget, &kind, &ad, &rate];
            let terms = terms.iter().map(String::as_str);
            let learned = rate_cell(learned.next().copied().unwrap_or(0));
            out.write_record(cells.into_iter().chain(terms).chain([&*learned]))
                .map_err(io_error)?;
        }
    }
    out.flush()
}

fn bid_cells(bid: &Bid) -> [String; 5] {
    let kind = name_of(match_type(bid));
    [
        spreadsheet_text(&bid.keyword).into(),
        if bid.negative { String::new() } else { amount(bid.bid_micros) },
        if bid.negative { format!("negative-{kind}") } else { kind },
        spreadsheet_text(&bid.ad_id).into(),
        rate_cell(bid.click_rate_ppm),
    ]
}

/// A rate is in millionths, as money is.
fn rate_cell(ppm: u32) -> String {
    if ppm == 0 { String::new() } else { amount(ppm.into()) }
}

fn limit_cell(limit: Option<impl ToString>) -> String {
    limit.map_or("none".into(), |it| spreadsheet_text(&it.to_string()).into())
}

fn term_cells(terms: BidderTerms) -> io::Result<[String; 13]> {
    let BidderTerms {
        daily_budget,
        lifetime_budget,
        billing,
        pacing,
        zone,
        paused,
        start,
        end,
        targeting,
        schedule,
        frequency_cap,
        max_slots,
        wallet,
    } = terms;
    let time = |seconds| match seconds {
        None => Ok("none".into()),
        Some(it) => {
            jiff::Timestamp::from_second(it).map(|t| t.to_string()).map_err(io::Error::other)
        }
    };
    Ok([
        amount(daily_budget.get()),
        name_of(billing),
        zone,
        lifetime_budget.map_or("none".into(), |it| amount(it.get())),
        time(start)?,
        time(end)?,
        if paused { "paused" } else { "active" }.into(),
        name_of(pacing),
        limit_cell(targeting),
        limit_cell(schedule),
        limit_cell(frequency_cap),
        max_slots.to_string(),
        limit_cell(wallet),
    ])
}

/// Never with three decimal places, which could be read as thousands.
fn amount(micros: i64) -> String {
    let mut text = Micros::clamped(micros).to_string();
    if text.split_once('.').is_some_and(|(_, fraction)| fraction.len() == 3) {
        text.push('0');
    }
    text
}

/// Keeps the error's kind, by which a caller knows a closed pipe.
fn io_error(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}
