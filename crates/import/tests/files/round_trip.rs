use allot_api::v1::{
    Bid, BidList, Bidder, BidderUpdate, Billing, GetBidderResponse, MatchType, Pacing,
};
use allot_import::{spreadsheet_text, write_bidders};

use crate::fixture::*;

const TEXTS: [&str; 14] = [
    "=1+1",
    "'=1+1",
    "'tis",
    "+a",
    "-a",
    "@a",
    " a",
    "#N/A",
    "Total",
    "a, \"b\"; c",
    "[a]",
    "bidder",
    "Zoe\u{308}",
    "no\u{a0}break",
];

#[test]
fn only_what_a_spreadsheet_would_run_gets_an_apostrophe() {
    assert_eq!(
        ["=1+1", "'=1+1", "'tis", "Zoë"].map(spreadsheet_text),
        ["'=1+1", "''=1+1", "'tis", "Zoë"]
    );
}

#[test]
fn an_export_imports_back_to_the_same_bidders() {
    let bid = |(n, text): (u32, &str)| Bid {
        keyword: text.into(),
        match_type: [MatchType::Exact, MatchType::Phrase, MatchType::Broad][n as usize % 3].into(),
        negative: n % 4 == 1,
        bid_micros: if n % 4 == 1 { 0 } else { i64::from(n) * 1_125_000 },
        ad_id: if n % 2 == 0 { text.into() } else { String::new() },
        click_rate_ppm: if n % 4 == 1 { 0 } else { (n * 125_000).min(1_000_000) },
    };
    let stored = (0..).zip(TEXTS).map(|(n, id): (i64, _)| GetBidderResponse {
        bidder: Some(Bidder {
            id: id.into(),
            daily_budget_micros: n * 1_001_000,
            lifetime_budget_micros: (n % 3 == 0).then_some(n),
            billing: [Billing::Allocation, Billing::Impression, Billing::Click][n as usize % 3]
                .into(),
            time_zone: "America/Lima".into(),
            paused: n % 2 == 1,
            pacing: [Pacing::Asap, Pacing::Even][n as usize / 2 % 2].into(),
            start_time: n % 2 * 1_900_000_001,
            end_time: n % 3 * 2_000_000_000,
            ..Default::default()
        }),
        bids: if n % 4 == 0 { Vec::new() } else { (0..).zip(TEXTS).map(bid).collect() },
    });
    let stored: Vec<_> = stored.collect();
    let mut file = Vec::new();
    write_bidders(&mut file, &stored).unwrap();

    let expected = stored.into_iter().map(|GetBidderResponse { bidder, bids }| {
        let bidder = bidder.unwrap();
        BidderUpdate {
            id: bidder.id,
            pacing: bidder.pacing,
            daily_budget_micros: Some(bidder.daily_budget_micros),
            lifetime_budget_micros: bidder.lifetime_budget_micros,
            remove_lifetime_budget: bidder.lifetime_budget_micros.is_none(),
            billing: bidder.billing,
            time_zone: Some(bidder.time_zone),
            paused: Some(bidder.paused),
            start_time: Some(bidder.start_time),
            end_time: Some(bidder.end_time),
            bids: Some(BidList { bids }),
            must_exist: false,
        }
    });
    assert_eq!(read(file).bidders, expected.collect::<Vec<_>>());
}
