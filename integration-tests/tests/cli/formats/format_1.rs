//! A folder, a backup and tokens of version 1.

use allot_testkit::run;
use serde_json::json;

use super::{finalize, fixture, unpacked};
use crate::Dev;

/// What `fixtures/write.sh` did.
fn holds_the_fixtures_data(dev: &Dev) {
    let csv = "bidder,day,showings,clicks,billed,held,unbilled
flat,2026-02-28,1,0,2.13,0.00,0.00
flat,2026-03-01,3,0,6.39,0.00,0.00
gone,2026-03-01,1,0,1.00,0.00,0.00
click,2026-03-01,2,1,2.00,0.20,0.00
";
    assert_eq!(dev.sh("allot report --csv").ok(), csv);
    assert_eq!(dev.sh("allot config --json").json()["reserve_micros"], 50_000);
    let click = dev.sh("allot bidder show click --json").json();
    assert_eq!(
        [&click["time_zone"], &click["lifetime_budget_micros"]],
        [&json!("Asia/Tokyo"), &json!(500_000_000)]
    );
    assert_eq!(
        dev.sh("allot explain 'free boots' --json").json()["bidders"][0]["out"],
        "negative-keyword"
    );
    let explained = dev.sh(&format!("allot explain w{:0300} --json", 64)).json();
    assert_eq!(explained["bidders"][0]["bidder_id"], "wide");

    let tokens =
        std::fs::read_to_string(fixture("format-1/tokens.txt")).unwrap().replace('\n', " ");
    let outcomes = dev.sh(&format!("allot event click {tokens} --json")).json();
    assert_eq!([&outcomes[0]["outcome"], &outcomes[1]["outcome"]], ["duplicate", "billed"]);
}

#[test]
fn a_data_folder_of_format_1_opens_whole() {
    let dev = Dev::start_in(unpacked("format-1/data.tar.gz"), &[]);
    dev.sh("allot allocate shoes --request-id remembered").ok();
    holds_the_fixtures_data(&dev);
}

#[test]
fn a_data_folder_of_format_1_is_whole_once_finalized() {
    let dev = Dev::start_in(unpacked("format-1/data.tar.gz"), &[]);
    finalize(&dev);
    dev.sh("allot allocate shoes --request-id remembered").ok();
    holds_the_fixtures_data(&dev);
}

#[test]
fn a_backup_of_format_1_restores_whole() {
    let dev = Dev::start();
    run(dev.command().arg("restore").arg(fixture("format-1/backup.allot")), b"").ok();
    holds_the_fixtures_data(&dev);
}
