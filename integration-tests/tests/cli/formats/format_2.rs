//! The folder, the backup and the tokens of `write_data` in `fixtures/format-2/write.sh`.

use allot_api::v1::GetHistoryRequest;
use allot_testkit::{Calls, run, time};

use super::recorded::{Tokens, gives_the_answers};
use super::{balances, finalize, fixture, has_numbered_keywords, open, reopen, winner};
use crate::Dev;

const FOLDER: &str = "format-2/data.tar.gz";
/// Reports, breakdowns, settings, terms, bids, learned rates, refunds, wallets and statements.
const ANSWERS: &str = "format-2/answers.txt";
const TOKENS: Tokens = Tokens("format-2/tokens.txt");

/// A backup has none.
fn remembers_request_ids(dev: &Dev) {
    TOKENS.assert_retry(dev, "shoes --request-id remembered", "remembered");
    TOKENS.assert_retry(dev, "kites --request-id replayed", "replayed");
    dev.sh("allot allocate hats --request-id remembered").assert_fails(2, "a different request");
}

fn holds_the_fixtures_data(dev: &Dev) {
    repeats_change_nothing(dev);
    gives_the_answers(dev, ANSWERS);
    has_numbered_keywords(dev, "wide", 64, 300);
    has_the_history(dev);
    fresh_tokens_bill(dev);
    auctions_go_on(dev);
}

/// The answers that are checked afterwards show that none of these has counted again.
fn repeats_change_nothing(dev: &Dev) {
    for line in [
        "wallet credit kite 100 --key payment-1",
        "wallet credit sail 7 --key payment-3",
        "wallet withdraw kite 10 --key payout-1",
        "wallet withdraw sail 2 --key payout-2",
        "refund prepaid-flat 0.25 --key goodwill-1",
    ] {
        assert_eq!(dev.sh(&format!("allot {line} --json")).json()["repeated"], true, "{line}");
    }
    for (bidder, name, key) in
        [("flat", "refunded", "fraud-1"), ("prepaid-flat", "replayed", "fraud-2")]
    {
        let line = format!("allot refund {bidder} 0.10 --key other --token {}", TOKENS.get(name));
        dev.sh(&line).assert_fails(2, key);
    }
    // Only a mark tells the shards of these ids that their bidders are on the other.
    for id in ["prepaid-flat", "prepaid-view", "prepaid-click", "joiner", "mover"] {
        dev.sh(&format!("allot bidder add {id} --daily-budget 1")).assert_fails(2, "exists");
    }
    for wallet in ["", "prepaid-"] {
        for (bidder, billed_by) in [("flat", ""), ("view", "impression"), ("click", "click")] {
            let name = format!("{wallet}{bidder}-used");
            for kind in ["impression", "click"] {
                let outcome = if kind == billed_by { "duplicate" } else { "not-billable" };
                TOKENS.assert_event(dev, kind, &name, outcome, 0);
            }
            TOKENS.assert_event(dev, "conversion", &name, "duplicate", 0);
        }
    }
    TOKENS.assert_event(dev, "click", "replayed", "not-billable", 0);
    TOKENS.assert_event(dev, "impression", "expired", "expired", 0);
}

/// Its counts of queries are left out, as they depend on when the router sent them.
#[tokio::main]
async fn has_the_history(dev: &Dev) {
    let history = Calls::to(&dev.endpoint).admin().get_history(GetHistoryRequest {}).await.unwrap();
    let billed = Vec::from_iter(
        history.get_ref().quarters.iter().map(|it| (it.start_time, it.billed_micros)),
    );
    let expected = [
        (time("2026-02-28T12:00:00Z"), 15_630_000),
        (time("2026-03-01T10:30:00Z"), 5_130_000),
        (time("2026-03-01T12:00:00Z"), 21_990_000),
    ];
    assert_eq!(billed, expected);
}

fn fresh_tokens_bill(dev: &Dev) {
    assert_eq!(balances(dev, ["kite", "sail"]), [76_250_000, 51_800_000]);
    for (kind, name, price) in [
        ("impression", "view-fresh", 400_000),
        ("impression", "prepaid-view-fresh", 700_000),
        ("impression", "before-replayed-join", 600_000),
        ("click", "click-fresh", 2_000_000),
        ("click", "prepaid-click-fresh", 1_500_000),
        ("click", "before-join", 4_000_000),
        ("click", "uncounted", 2_000_000),
        ("click", "unlearned", 2_000_000),
    ] {
        TOKENS.assert_event(dev, kind, name, "billed", price);
        TOKENS.assert_event(dev, kind, name, "duplicate", 0);
    }
    for name in ["flat-fresh", "prepaid-flat-fresh", "view-fresh", "prepaid-click-fresh"] {
        TOKENS.assert_event(dev, "conversion", name, "counted", 0);
    }
    // The wallets have also paid for the ads from before their bidders joined.
    assert_eq!(balances(dev, ["kite", "sail"]), [74_150_000, 47_100_000]);
    // Of the two late clicks, only the one whose token names its bid goes to the keyword.
    let late = dev.sh("allot report --bidder click --to 2026-02-28 --by keyword --json").json();
    let rows = late["rows"].as_array().unwrap().iter();
    assert_eq!(Vec::from_iter(rows.map(|it| it["billed_micros"].clone())), [8_000_000, 2_000_000]);
}

fn auctions_go_on(dev: &Dev) {
    let won = |bidder: &str, price| Some((bidder.into(), price));
    // The cap is two.
    assert_eq!(winner(dev, "gloves --user-id twice"), None);
    assert_eq!(winner(dev, "gloves --user-id replayed"), None);
    assert_eq!(winner(dev, "gloves --user-id once"), won("capped", 300_000));
    assert_eq!(winner(dev, "gloves --user-id once"), None);
    // Without the plan, the rival's higher bid would win.
    assert_eq!(winner(dev, "tents"), won("planned", 1_000_000));
    assert_eq!(winner(dev, "stoves"), won("rival", 1_500_000));
    // This is a close variant, and the paused bidder bids more.
    assert_eq!(winner(dev, "shoe"), won("flat", 2_130_000));
    assert_eq!(winner(dev, "caps"), won("view", 350_000));
    assert_eq!(winner(dev, "'red boots'"), won("click", 2_000_000));
    for query in ["'free boots'", "sandals", "socks"] {
        assert_eq!(winner(dev, query), None, "{query}");
    }
    let returned = dev.sh("allot bidder add gone --daily-budget 5 --json").json();
    assert_eq!(returned["spent_total_micros"], 1_000_000);
}

#[test]
fn a_data_folder_of_format_2_opens_whole() {
    let dev = open(FOLDER);
    remembers_request_ids(&dev);
    holds_the_fixtures_data(&dev);
}

#[test]
fn a_data_folder_of_format_2_is_whole_once_finalized() {
    let dev = open(FOLDER);
    finalize(&dev);
    remembers_request_ids(&dev);
    holds_the_fixtures_data(&dev);
}

#[test]
fn a_data_folder_of_format_2_is_whole_once_finalized_and_saved() {
    let mut dev = open(FOLDER);
    finalize(&dev);
    reopen(&mut dev);
    remembers_request_ids(&dev);
    holds_the_fixtures_data(&dev);
}

#[test]
fn a_backup_of_version_2_restores_whole() {
    for shards in ["2", "3"] {
        let flags = ["--shards", shards, "--replicas", "1"];
        let dev = Dev::start_in(tempfile::tempdir().unwrap(), &flags);
        run(dev.command().arg("restore").arg(fixture("format-2/backup.allot")), b"").ok();
        holds_the_fixtures_data(&dev);
    }
}
