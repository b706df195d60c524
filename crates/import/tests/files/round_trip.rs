use allot_api::v1::{Bid, BidList, BidderUpdate, Billing, GetBidderResponse, MatchType, Pacing};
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
    let limits =
        (option::of(select(&["-a:b", "a:b \"c:d e\""][..])), any::<[bool; 3]>(), 1..4, 1..=100_u32);
    (amount(), option::of(amount()), billing, limits, times).prop_map(
        |(
            daily_budget,
            lifetime_budget,
            billing,
            (targeting, [paused, weekly, capped], pacing, max_slots),
            (start, end),
        )| BidderTerms {
            daily_budget,
            lifetime_budget,
            billing,
            paused,
            start,
            end,
            max_slots,
            wallet: [None, Some("=Kite, \"Ltd\""), Some("007")][max_slots as usize % 3]
                .map(Into::into),
            pacing: Pacing::try_from(pacing).unwrap(),
            zone: "America/Lima".into(),
            targeting: targeting.map(|it| it.parse().unwrap()),
            schedule: weekly.then(|| "mon-fri 09:00-17:30; sun".parse().unwrap()),
            frequency_cap: capped.then(|| "3/24h".parse().unwrap()),
        },
    )
}

fn bid() -> impl Strategy<Value = Bid> {
    let money = option::weighted(0.8, (amount(), 0..=1_000_000_u32));
    (text(), 1..6, option::of(text()), money).prop_map(|(keyword, match_type, ad, money)| {
        let (amount, click_rate_ppm) = money.unwrap_or_default();
        let (negative, ad_id) = (money.is_none(), ad.unwrap_or_default());
        let (keyword, match_type) = match MatchType::try_from(match_type).unwrap() {
            MatchType::Candidate if negative || ad_id.is_empty() => {
                (keyword, MatchType::Exact.into())
            }
            MatchType::Candidate => (String::new(), match_type),
            _ => (keyword, match_type),
        };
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
            stored.push(GetBidderResponse { bidder: Some(bidder), bids: bids.clone(), ..Default::default() });
            let update = TermsUpdate::from(terms).for_bidder(id);
            expected.push(BidderUpdate { bids: Some(BidList { bids }), ..update });
        }
        let mut file = Vec::new();
        write_bidders(&mut file, &stored).unwrap();
        prop_assert_eq!(read(file).bidders, expected);
    }
}
