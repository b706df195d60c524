//! Data that earlier releases wrote. Never write these fixtures again: add a folder for a new release.

mod format_1;
mod format_2;
mod greek;
mod moving;
mod recorded;

use std::path::PathBuf;
use std::process::Command;

use allot_protocol::version;
use allot_testkit::run;
use serde_json::Value;
use tempfile::TempDir;

use crate::Dev;

fn fixture(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../integration-tests/fixtures").join(name)
}

fn unpacked(name: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    run(Command::new("tar").arg("-xzf").arg(fixture(name)).current_dir(&folder), b"").ok();
    folder
}

/// One of the figures that `allot status` gives, for each shard.
fn of_shards(dev: &Dev, key: &str) -> Vec<Value> {
    let status = dev.sh("allot status --json").json();
    status["shards"].as_array().unwrap().iter().map(|shard| shard[key].clone()).collect()
}

/// Serves a folder of version 2, which opening it must not raise.
fn open(name: &str) -> Dev {
    let dev = Dev::start_in(unpacked(name), &[]);
    assert_eq!(of_shards(&dev, "version"), [2; 2]);
    dev
}

fn finalize(dev: &Dev) {
    dev.sh("allot upgrade finalize").ok();
    assert_eq!(of_shards(dev, "version"), [version::current(); 2]);
}

/// Starts again from a checkpoint that this program has written, as a backup makes it do.
fn reopen(dev: &mut Dev) {
    dev.sh("allot backup checkpoint.allot").ok();
    dev.kill();
    (dev.server, dev.endpoint) = crate::serve(dev.folder.path(), &[]);
}

/// The bidder and the price of the placement that `allot allocate` gives with these arguments.
fn winner(dev: &Dev, arguments: &str) -> Option<(String, i64)> {
    let answer = dev.sh(&format!("allot allocate {arguments} --json")).json();
    assert_eq!(answer["partial"], false);
    let placement = answer["placements"].get(0)?;
    Some((placement["bidder_id"].as_str()?.into(), placement["price_micros"].as_i64()?))
}

fn balances<const N: usize>(dev: &Dev, wallets: [&str; N]) -> [Value; N] {
    wallets
        .map(|id| dev.sh(&format!("allot wallet show {id} --json")).json()["balance_micros"].take())
}

/// A bidder's keywords are `w` and each number up to `count`, padded to `digits`.
fn has_numbered_keywords(dev: &Dev, bidder: &str, count: usize, digits: usize) {
    let shown = dev.sh(&format!("allot bidder show {bidder} --json")).json();
    let keywords =
        shown["bids"].as_array().unwrap().iter().map(|it| it["keyword"].as_str().unwrap());
    assert!(keywords.eq((1..=count).map(|number| format!("w{number:0digits$}"))));
    let explained = dev.sh(&format!("allot explain w{count:0digits$} --json")).json();
    assert_eq!(explained["bidders"][0]["bidder_id"], bidder);
}
