//! An import never sets a stopped or negative row live, or loses bids, without a word.

use allot_api::v1::Bidder;
use allot_import::Options;

use crate::fixture::*;

fn pairs(all: &[(&str, &str)]) -> Vec<(String, String)> {
    all.iter().map(|(theirs, ours)| ((*theirs).into(), (*ours).into())).collect()
}

fn stored(id: &str) -> Bidder {
    let (id, time_zone) = (id.into(), "UTC".into());
    Bidder {
        id,
        time_zone,
        daily_budget_micros: 9_000_000,
        bid_count: 3,
        negative_count: 1,
        ..Default::default()
    }
}

#[test]
fn a_column_that_may_stop_or_negate_a_row_is_refused_unless_its_values_are_harmless() {
    for (header, harmless, harmful) in [
        ("Delivery status", "Active", "On hold"),
        ("Added/Excluded", "Added", "Excluded"),
        ("negative_kw", "0", "1"),
        ("kw_enabled", "yes", "no"),
        ("Kind", "search", "Negative phrase"),
        ("Zustand", "Aktiviert", "Pausiert"),
        ("Delivery", "Eligible", "Campaign paused"),
        ("Serving status", "Out of budget", "Paused"),
        ("Level", "Keyword", "Negative keyword"),
        ("Option", "Wortgruppe", "Ausschließend"),
        ("neg", "no", "yes"),
        ("live", "true", "false"),
    ] {
        let file = |value| format!("{HEADER},{header}\na,kites,1,9,{value}");
        assert_eq!(summary(&read(file(harmless))), ["a 9.00: kites exact 1.00"]);
        assert_refused(file(harmful), &format!("1:2: column {header:?} is not read"));
        let options = Options { columns: pairs(&[(header, "ignore")]), ..Options::default() };
        assert!(read_with(&[file(harmful).as_bytes()], &options).is_ok());
    }
    assert_refused(
        format!("{HEADER},status,state\na,kites,1,9,active,paused"),
        "1:2: column \"state\"",
    );
    assert_refused(format!("{HEADER}\na,-free,1,9"), "1:2: keyword \"-free\" begins with a minus");
}

#[test]
fn a_plain_file_is_read_by_its_columns_of_status_and_negation() {
    let file = "bidder,keyword,bid,budget,match,Negative,Keyword state,Paused
        a,kites,1,9,broad,no,enabled,true
        a,free,1,9,broad,yes,enabled,true
        a,reels,1,9,broad,,paused,true";
    let import = read(file);
    assert_eq!(summary(&import), ["a 9.00: kites broad 1.00, free -broad"]);
    assert_eq!(import.bidders[0].paused, Some(true));
}

#[test]
fn a_campaign_or_ad_group_that_one_file_stops_is_stopped_in_the_others() {
    let campaigns = "Campaign,Campaign state,Budget\nGone,Removed,5\nLive,Enabled,5";
    let groups = workbook(&[("Ad groups", "Campaign|Ad group|Status\nLive|Off|Paused")]);
    for header in ["Campaign,Ad group,Keyword,Match type,Max CPC", "bidder,ad,keyword,match,bid"] {
        let keywords =
            format!("{header}\nGone,On,a,exact,1\nLive,Off,b,exact,1\nLive,On,c,exact,1");
        let files = [keywords.as_bytes(), campaigns.as_bytes(), &groups];
        let import = read_into(&files, &Options::default(), &[stored("Gone")]).unwrap();
        assert_eq!(summary(&import), ["Live 5.00: c exact 1.00 @On"]);
        assert_warns(&import, "still in the cluster");
    }
}

#[test]
fn stored_bids_are_kept_or_their_loss_is_named() {
    let into = |files: &[&str]| {
        let files: Vec<_> = files.iter().map(|it| it.as_bytes()).collect();
        read_into(&files, &Options::default(), &[stored("A"), stored("B")])
    };
    let header = "Campaign,Ad group,Keyword,Match type,Max CPC";
    let import = into(&[&format!("{header}\nA,G,kites,exact,1"), "Campaign,Budget\nB,7"]).unwrap();
    let changes = import.bidders.iter().map(|it| (it.daily_budget_micros, it.bids.is_some()));
    assert_eq!(Vec::from_iter(changes), [(None, true), (Some(7_000_000), false)]);
    assert_warns(&import, "lose all their negative keywords");
    assert_warns(&import, "billed per click from now on");

    assert_warns(&import, "lose most of their bids");

    let negatives = into(&[&format!("{header}\nA,G,free,negative exact,")]).unwrap();
    assert_warns(&negatives, "left with the bids");
    let budget =
        "Entity,Campaign ID,Campaign Name,Daily Budget,Bid,Keyword Text\nCampaign,1,A,20,,";
    assert_eq!(
        [negatives, into(&[budget]).unwrap()].map(|it| it.bidders[0].bids.clone()),
        [None, None]
    );
    let error = into(&[&format!("{header}\nA,G,kites,exact, --")]).unwrap_err();
    assert!(error.contains("would erase its bids"), "{error}");
}

#[test]
fn a_reports_performance_and_period_are_not_terms() {
    let file = "Campaign,Keyword,Bid,Start date,End date,Clicks,CTR\nA,kites,1,2021-01-01,2021-01-31,1,100%";
    let import = read_into(&[file.as_bytes()], &Options::default(), &[stored("A")]).unwrap();
    let bidder = &import.bidders[0];
    assert_eq!((bidder.end_time, bidder.bids.as_ref().unwrap().bids[0].click_rate_ppm), (None, 0));
    assert_refused(
        "Search term,Campaign,Max CPC,Clicks\nkites,A,1,1",
        "1:1: this is a report of search terms",
    );
}

#[test]
fn flags_translate_headers_and_words() {
    let file =
        "Kampagne;Keyword;Gebot (EUR);Budget;Option;Zustand\nA;Drachen;0,5;9;Wortgruppe;Pausiert";
    assert_refused(file, "1:1: the header has no bidder column; name the columns");
    let columns = pairs(&[
        ("kampagne", "bidder"),
        ("Gebot", "bid"),
        ("Option", "match"),
        ("Zustand", "status"),
    ]);
    let values = pairs(&[("Wortgruppe", "phrase"), ("pausiert", "paused")]);
    let mut options = Options { columns, values, ..Options::default() };
    let import = read_with(&[file.as_bytes()], &options).unwrap();
    assert_eq!(
        (summary(&import), import.bidders[0].paused),
        (vec!["A 9.00: Drachen phrase 0.50".into()], Some(true))
    );
    options.columns.extend(pairs(&[("Ende", "end")]));
    assert_eq!(
        read_with(&[file.as_bytes()], &options).unwrap_err(),
        "--column: no file has a header \"Ende\""
    );
}

#[test]
fn a_format_that_is_not_read_is_named() {
    for (file, name) in [
        (&b"%PDF-1.7"[..], "a PDF document"),
        (b"\x28\xB5\x2F\xFD", "compressed with zstd"),
        (b"<?xml version", "XML"),
        (b"[ {\"bidder\": 1}]", "one JSON document"),
        (b"{\"bidder\": 1}", "JSON"),
    ] {
        assert_refused(file, &format!("1: the file is {name}, which is not read"));
    }
}

#[test]
fn a_campaign_runs_only_if_its_own_status_says_so() {
    let paused = [Bidder { paused: true, ..stored("A") }];
    let into = |file: &str| read_into(&[file.as_bytes()], &Options::default(), &paused).unwrap();
    let keywords = "Campaign,Ad group,Keyword,Status,Bid\nA,G,kites,Enabled,1\nA,G,reels,Paused,1";
    let import = into(keywords);
    assert_eq!((import.bidders[0].paused, import.skipped_rows), (None, 1));
    assert_warns(&into("bidder,keyword,bid,status\nA,kites,1,active"), "resumed by the files");

    let ended = "Campaign status,Campaign,Budget,Status\nEnabled,A,30,Ended";
    let import = read_with(&[ended.as_bytes(), keywords.as_bytes()], &Options::default()).unwrap();
    assert_eq!(import.bidders[0].paused, Some(true));
}

#[test]
fn a_campaigns_own_exclusions_negate_no_keyword() {
    let file = "Campaign,Budget,Exclusion method,Ad Group,Keyword,Criterion Type,Max CPC
        K,10,Location of presence,,,,
        K,,,G,kite,Phrase,1";
    assert_eq!(summary(&read(file)), ["K 10.00: kite phrase 1.00 @G"]);
}
