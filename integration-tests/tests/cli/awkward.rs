//! Exports and logs that are easy to misread, from `reference/data/awkward`.

use std::path::Path;

use serde_json::Value;

use crate::Dev;

fn with_files() -> Dev {
    let dev = Dev::start();
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../integration-tests/reference/data");
    dev.sh(&format!("cp '{}'/awkward/* .", data.display())).ok();
    dev
}

fn show(dev: &Dev, id: &str) -> Value {
    dev.sh(&format!("allot bidder show '{id}' --json")).json()
}

/// Such as `25 active: iron teapot phrase 0.8 at 0.02 for Iron`.
fn summary(dev: &Dev, id: &str) -> String {
    let (bidder, units) = (show(dev, id), |it: &Value| it.as_f64().unwrap() / 1e6);
    let bids = bidder["bids"].as_array().unwrap().iter().map(|bid| {
        let [keyword, kind, ad] = ["keyword", "match", "ad"].map(|it| bid[it].as_str().unwrap());
        match kind.starts_with("negative") {
            true => format!("{keyword} {kind} for {ad:?}"),
            false => format!(
                "{keyword} {kind} {} at {} for {ad:?}",
                units(&bid["bid_micros"]),
                bid["click_rate"]
            ),
        }
    });
    let state = if bidder["paused"] == true { "paused" } else { "active" };
    format!(
        "{} {state}: {}",
        units(&bidder["daily_budget_micros"]),
        Vec::from_iter(bids).join("; ")
    )
}

#[test]
fn each_export_gives_the_bidder_that_it_describes() {
    let dev = with_files();
    for (files, id, expected) in [
        (
            "amazon-ctr-zero.xlsx --click-rate 2%",
            "Teapots",
            r#"25 active: iron teapot phrase 0.8 at 0.02 for "Iron"; teapot warmer exact 0.5 at 0.02 for "Iron"; blue teapot broad 0.65 at 0.02 for "Iron""#,
        ),
        (
            "amazon-ctr-read.xlsx --click-rate 2%",
            "Teapots",
            r#"25 active: iron teapot phrase 0.8 at 0.02 for "Iron"; blue teapot broad 0.65 at 0.02 for "Iron""#,
        ),
        (
            "negative-becomes-bid.csv --click-rate 2%",
            "Canoe Hire",
            r#"30 active: canoe hire phrase 1.2 at 0.02 for "Lakes"; jobs negative-phrase for "Lakes"; second hand negative-phrase for """#,
        ),
        (
            "campaign-state.*.csv --click-rate 2%",
            "Canoe Hire",
            r#"30 paused: canoe hire phrase 1.2 at 0.02 for "Lakes""#,
        ),
        (
            "click-rate-on-terms.*.csv --billing click --click-rate 1%",
            "2",
            r#"60 active: sledge exact 0.8 at 0.15 for """#,
        ),
        (
            "ad-group-report.*.csv --default-budget 10",
            "Kite Shop",
            r#"10 active: box kite broad 0.6 at 1.0 for "Kites""#,
        ),
        (
            "microsoft-bulk.csv",
            "Lantern Search",
            r#"40 active: broken negative-phrase for ""; paper lantern phrase 0.75 at 1.0 for "Paper"; sky lantern exact 0.4 at 1.0 for "Paper""#,
        ),
        (
            "apple-keywords.csv --default-budget 5",
            "7001",
            r#"5 active: tide table exact 0.3 at 1.0 for "8001""#,
        ),
    ] {
        dev.sh(&format!("allot import {files}")).ok();
        assert_eq!(summary(&dev, id), expected, "{files}");
    }
    assert_eq!(show(&dev, "Lantern Search")["time_zone"], "America/Los_Angeles");
    let warnings = dev.sh("allot import smart-bidding.csv 2>&1").ok();
    assert!(warnings.contains("placeholders") && warnings.contains("close-variants"), "{warnings}");
    let warnings = dev
        .sh("allot config set close-variants english && allot import smart-bidding.csv 2>&1")
        .ok();
    assert!(!warnings.contains("config set close-variants"), "{warnings}");
}

#[test]
fn an_import_keeps_what_the_cluster_has_and_the_files_do_not_give() {
    let dev = with_files();
    dev.sh("allot import bidders.csv --time-zone Asia/Tokyo").ok();
    let before = summary(&dev, "Kite Shop");
    dev.sh("allot import report-without-bids.csv --default-budget 100")
        .assert_fails(2, "there is no bid column");
    assert_eq!(summary(&dev, "Kite Shop"), before);

    dev.write("bids.csv", "bidder,keyword,bid,end\nKite Shop,reel,2,2031-03-25\n");
    for flags in ["", "--default-budget 5"] {
        dev.sh(&format!("allot import bids.csv {flags}")).ok();
        assert_eq!(summary(&dev, "Kite Shop"), r#"100 active: reel exact 2 at 1.0 for """#);
        assert_eq!(show(&dev, "Kite Shop")["end"], "2031-03-25T15:00:00Z");
    }
}

#[test]
fn each_log_gives_the_queries_that_it_holds() {
    let dev = with_files();
    for (bidders, log, expected) in [
        ("amazon-as-log.xlsx", "amazon-as-log.xlsx", (3, 3, 2_200_000)),
        ("bidders.csv", "log-foreign-header.csv", (2, 1, 1_000_000)),
        ("bidders.csv", "log-json-lines.jsonl", (3, 2, 2_000_000)),
        ("bidders.csv", "log-numbered.txt", (4, 2, 2_000_000)),
        ("bidders.csv", "log-gzip.txt.gz", (2, 1, 1_000_000)),
        ("bidders-one-a-day.csv", "log-day-column.csv", (2, 2, 2_000_000)),
        (
            "bidders-one-a-day.csv",
            "log-compact-time.tsv --time-format %y%m%d%H%M%S",
            (2, 2, 2_000_000),
        ),
        ("punctuation.csv", "punctuation.txt", (5, 3, 7_000_000)),
    ] {
        let flags = "--policy greedy --billing allocation --json";
        let run =
            dev.sh(&format!("allot simulate --bidders {bidders} --queries {log} {flags}")).json();
        let figures =
            [&run["queries"], &run["policies"][0]["filled"], &run["policies"][0]["revenue_micros"]];
        assert_eq!(<(_, _, _)>::from(figures.map(|it| it.as_i64().unwrap())), expected, "{log}");
    }
    dev.sh("allot replay log-compact-time.tsv").assert_fails(2, "or the digits of a date");
    dev.sh("allot import bidders.csv").ok();
    assert_eq!(
        dev.sh("allot plan --dry-run forecast-impressions.csv --json").json()["revenue_micros"],
        40_000_000
    );
    // Two days with one query each are one query a day, and say nothing of its hours.
    assert_eq!(
        dev.sh("allot plan --dry-run log-day-column.csv --json").json()["revenue_micros"],
        1_000_000
    );
    dev.sh("allot profile set log-day-column.csv").assert_fails(2, "times of day");
}

#[test]
fn a_log_that_matches_almost_nothing_is_shown_as_it_was_read() {
    let dev = with_files();
    dev.sh("allot import bidders.csv").ok();
    dev.write("access.log", "GET /search?q=box+kite 200\n");
    for command in ["replay", "simulate --bidders bidders.csv --queries"] {
        let printed = dev.sh(&format!("allot {command} access.log 2>&1")).ok();
        assert!(printed.contains(r#"read as "GET /search?q=box+kite 200""#), "{printed}");
        assert!(!dev.sh(&format!("allot {command} log-gzip.txt.gz 2>&1")).ok().contains("read as"));
    }
}
