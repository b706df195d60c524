use allot_api::v1::{BidderUpdate, Billing};
use allot_import::{Options, parse_click_rate};

use crate::fixture::*;

#[test]
fn terms_that_no_file_gives_are_left_for_the_cluster_to_keep() {
    let bidder = read(format!("{HEADER}\na,kites,1,9")).bidders.remove(0);
    let (id, bids) = ("a".into(), bidder.bids.clone());
    let daily_budget_micros = Some(9_000_000);
    assert_eq!(bidder, BidderUpdate { id, daily_budget_micros, bids, ..Default::default() });
}

#[test]
fn a_bidder_spans_files_and_keeps_its_highest_bid_on_a_keyword() {
    let first =
        "Bid Value,Advertiser,Keyword,Ad\n1,Zo\u{eb},kites,\n2,b,reels,\n4,Zo\u{eb},kites,red";
    let second = format!("{HEADER}\n Zoe\u{308} ,KITES,3,20\nb,reels,1,30");
    let import = read_with(&[first.as_bytes(), second.as_bytes()], &Options::default()).unwrap();
    let expected =
        ["Zoë 20.00: KITES exact 3.00, kites exact 4.00 @red", "b 30.00: reels exact 2.00"];
    assert_eq!(summary(&import), expected);
}

#[test]
fn only_the_billing_flag_overrides_a_file() {
    let file = format!(
        "{HEADER},billing,time_zone,click_rate\na,kites,1,9,click,asia/tokyo,0.5\nb,kites,1,,,,"
    );
    let options = Options {
        billing: Some(Billing::Impression),
        default_budget: "4".parse().ok(),
        time_zone: Some("Europe/Oslo".into()),
        click_rate: parse_click_rate("1%").ok(),
        ..Default::default()
    };
    let bidders = read_with(&[file.as_bytes()], &options).unwrap().bidders;
    let terms = bidders.iter().map(|it| {
        let rate = it.bids.as_ref().unwrap().bids[0].click_rate_ppm;
        (it.billing(), it.daily_budget_micros(), it.time_zone(), rate)
    });
    assert!(terms.eq([
        (Billing::Impression, 9_000_000, "Asia/Tokyo", 500_000),
        (Billing::Impression, 4_000_000, "Europe/Oslo", 10_000),
    ]));
}

#[test]
fn a_bad_row_is_refused_with_its_line_and_cause() {
    let long = format!("a,{},1,,,", "k".repeat(513));
    for (row, cause) in [
        ("a,reels,1,8,,", "daily_budget \"8\" differs from \"9\", which \"a\" has at 1:2"),
        ("a,reels,1,,,paused", "status \"paused\" differs from \"active\""),
        (
            "b,reels,1,,,",
            "bidder \"b\" has no daily budget; give it one in a file, or pass --default",
        ),
        (",reels,1,,,", "the row has no bidder"),
        ("a,,1,,,", "the keyword is empty"),
        ("a,reels,,,,", "keyword \"reels\" has no bid"),
        ("a,reels,1,,fuzzy\u{1b},", "match \"fuzzy\\u{1b}\" is not exact"),
        ("a,reels,,,negative,", "negative keyword \"reels\" needs a type"),
        ("a,?!,1,,phrase,", "keyword \"?!\" has no words"),
        ("a,#NAME?,1,,,", "keyword \"#NAME?\" is a formula's error"),
        ("a\u{7}b,reels,1,9,,", "the bidder id contains a control character"),
        (&long, "the keyword has 513 bytes"),
    ] {
        let file = format!("{HEADER},match,status\r\na,kites,1,9,,active\r\n\r\n{row}\r\n");
        assert_refused(file, &format!("1:4: {cause}"));
    }
}

#[test]
fn a_bad_header_is_refused() {
    assert_refused("", "1: the file is empty");
    assert_refused("a,kites,1,9", "1:1: there is no header");
    assert_refused("Bids\nbidder,keyword,Bid (cents),budget", "1:2: the header has no bid column");
    assert_refused("bidder,keyword,bid,Bid", "1:1: two columns are named \"bid\"");
    assert_refused("bidder,budget\na,9", "1:1: the header has no keyword column");
    assert_refused(format!("a,kites,1,9\n{HEADER}"), "1:1: a bid stands above the header");
}

#[test]
fn a_warning_names_a_bid_on_a_candidate_by_its_ad() {
    let import = read("bidder,ad,match,bid,daily_budget\na,p2,candidate,11,10");
    assert_warns(&import, "above the daily budget, which take no part: 1:2 \"p2\"");
}

#[test]
fn what_will_not_work_as_meant_is_imported_with_a_warning() {
    let import = read(format!("{HEADER},owner\na,kites,0,9,Kim\na,reels,10,,\nA,[tails],1,9,"));
    assert_eq!(summary(&import)[0], "a 9.00: kites exact 0.00, reels exact 10.00");
    assert_warns(&import, "unknown columns, not read: 1:1 \"owner\"");
    assert_warns(&import, "bids of zero, which take no part: 1:2 \"kites\"");
    assert_warns(&import, "above the daily budget, which take no part: 1:3 \"reels\"");
    assert_warns(&import, "only in case or spacing: 1:4 \"A\"");
    assert_warns(&import, "whatever their marks (use a match column): 1:4");
}

#[test]
fn a_warning_about_many_rows_stays_short() {
    let rows: String = (0..1000).map(|n| format!("\na,kite {n},0,9")).collect();
    let [warning] = &read(format!("{HEADER}{rows}")).warnings[..] else { panic!() };
    assert!(warning.ends_with("1:6 \"kite 4\", and 995 more"), "{warning}");
}

#[test]
fn a_bidder_called_total_is_no_total_row() {
    let bids = "bidder,keyword,bid\nTotal,fuel,1\nTotal Total,,1\nGrand Total,,1";
    let budgets = "bidder,budget\nTotal,9\nSum,9";
    let import = read_with(&[bids.as_bytes(), budgets.as_bytes()], &Options::default()).unwrap();
    assert_eq!(summary(&import), ["Total 9.00: fuel exact 1.00"]);
}
