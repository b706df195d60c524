use allot_api::v1::{Bid, BidList, BidderUpdate, Billing, GetBidderResponse, Pacing};
use allot_auction::{Micros, folded};
use allot_import::{spreadsheet_text, write_bidders};
use allot_protocol::{BidderTerms, TermsUpdate};
use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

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

/// Text that a file or a spreadsheet could take for something else, or any words.
fn text() -> impl Strategy<Value = String> {
    prop_oneof![select(&TEXTS[..]).prop_map(String::from), "[ -~]{0,3}[a-zé跑][ -~]{0,3}[!-~]"]
}

fn amount() -> impl Strategy<Value = Micros> {
    prop_oneof![(0..9_000_i64).prop_map(|it| it * 1000), 0..=Micros::LIMIT.get()]
        .prop_map(Micros::clamped)
}

fn terms() -> impl Strategy<Value = BidderTerms> {
    let billing = select(&[Billing::Allocation, Billing::Impression, Billing::Click][..]);
    let times = (option::of(1..1_i64 << 31), option::of(1_i64 << 31..1 << 33));
    (amount(), option::of(amount()), billing, any::<[bool; 2]>(), times).prop_map(
        |(daily_budget, lifetime_budget, billing, [even, paused], (start, end))| {
            let (pacing, zone) =
                (if even { Pacing::Even } else { Pacing::Asap }, "America/Lima".into());
            BidderTerms { daily_budget, lifetime_budget, billing, pacing, zone, paused, start, end }
        },
    )
}

fn bid() -> impl Strategy<Value = Bid> {
    let money = option::weighted(0.8, (amount(), 0..=1_000_000_u32));
    (text(), 1..4, option::of(text()), money).prop_map(|(keyword, match_type, ad, money)| {
        let (amount, click_rate_ppm) = money.unwrap_or_default();
        let (negative, ad_id) = (money.is_none(), ad.unwrap_or_default());
        Bid { keyword, match_type, negative, bid_micros: amount.get(), ad_id, click_rate_ppm }
    })
}

proptest! {
    #[test]
    fn an_export_imports_back_to_the_same_bidders(
        bidders in btree_map(text(), (terms(), vec(bid(), 0..6)), 1..5)
    ) {
        let (mut stored, mut expected) = (Vec::new(), Vec::new());
        for (id, (terms, mut bids)) in bidders {
            // An import keeps one of the bids on a keyword.
            let mut keywords = std::collections::HashSet::new();
            bids.retain(|bid| keywords.insert(folded(&bid.keyword).into_owned()));
            let bidder = allot_api::v1::Bidder { id: id.clone(), ..(&terms).into() };
            stored.push(GetBidderResponse { bidder: Some(bidder), bids: bids.clone() });
            let update = TermsUpdate::from(terms).for_bidder(id);
            expected.push(BidderUpdate { bids: Some(BidList { bids }), ..update });
        }
        let mut file = Vec::new();
        write_bidders(&mut file, &stored).unwrap();
        prop_assert_eq!(read(file).bidders, expected);
    }
}
