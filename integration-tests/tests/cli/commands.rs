use std::process::Command;

use allot_testkit::run;
use serde_json::json;

use crate::{ALLOT, Dev, serve};

#[test]
fn the_demo_serves_its_sample_under_both_policies() {
    let demo = run(Command::new(ALLOT).args(["demo", "--json"]), b"").json();
    let revenue = |name: &str| {
        let policy = demo["policies"].as_array().unwrap().iter().find(|it| it["name"] == name);
        policy.unwrap()["revenue_micros"].as_i64().unwrap()
    };
    assert_eq!(demo["queries"], 20_000);
    assert!(revenue("msvv") > revenue("greedy") && revenue("greedy") > 0, "{demo}");
    assert!(demo["optimum_micros"].as_i64().unwrap() >= revenue("msvv"), "{demo}");
}

#[test]
fn dev_keeps_its_data_and_shape_across_a_kill() {
    let mut dev = Dev::start();
    dev.sh("allot bidder add a --daily-budget 10 --bid 'shoes=2.13' && allot allocate shoes").ok();
    dev.kill();
    dev.sh("allot status").assert_fails(3, "no router answers");
    dev.sh("allot dev --listen 127.0.0.1:0 --data-dir data --shards 3")
        .assert_fails(1, "holds a cluster of 2 shards");
    (dev.server, dev.endpoint) = serve(dev.folder.path(), &[]);
    assert_eq!(dev.sh("allot bidder list --json").json()[0]["spent_today_micros"], 2_130_000);
    let status = dev.sh("allot status --json").json();
    assert!(status["shards"][1]["leader"].as_str().unwrap().starts_with("127.0.0.1:"), "{status}");
}

#[test]
fn bidder_show_says_why_a_bidder_is_not_serving() {
    let dev = Dev::start();
    dev.sh("allot bidder add a --daily-budget 2 --bid shoes=2 --time-zone America/Sao_Paulo").ok();
    for (change, state) in [
        ("bidder pause a", "not serving: paused"),
        ("bidder resume a", "serving"),
        ("allocate shoes", "not serving: daily budget spent"),
        ("bidder set a --daily-budget 3", "not serving: too little left for the price"),
        ("clock advance 15h", "serving"),
        ("bidder set a --daily-budget 1", "not serving: bid above its daily budget"),
        ("bidder set a --daily-budget 9 --lifetime-budget 2", "not serving: lifetime budget spent"),
        (
            "bidder set a --lifetime-budget none --start 2026-03-03 --end 2026-03-03",
            "not serving: not started yet",
        ),
        ("clock set 2026-03-04T02:59:59Z", "serving"),
        ("clock advance 1s", "not serving: ended"),
        ("bidder set a --end none", "serving"),
        ("config set reserve 2.01", "not serving: bid below the reserve"),
    ] {
        dev.sh(&format!("allot {change}")).ok();
        let shown = dev.sh("allot bidder show a").ok();
        let line = shown.lines().find_map(|line| line.strip_prefix("state")).unwrap();
        assert_eq!(line.trim(), state, "after {change}");
    }
}

#[test]
fn a_report_has_clicks_and_money_and_keeps_a_formula_as_text() {
    let dev = Dev::start();
    dev.import(
        "bidder,keyword,bid,daily_budget,billing,click_rate\n=1+1,shoes,2.09,10,click,0.1\n",
    );
    let token = || {
        dev.sh("allot allocate shoes --json").json()["placements"][0]["token"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let (token, _) = (token(), token());
    let outcomes = dev.sh(&format!("allot event click {token} {token} nonsense --json")).json();
    let outcomes: Vec<_> =
        outcomes.as_array().unwrap().iter().map(|it| it["outcome"].clone()).collect();
    assert_eq!(outcomes, ["billed", "duplicate", "invalid"]);

    let csv =
        "bidder,day,showings,clicks,billed,held,unbilled\n'=1+1,2026-03-01,2,1,2.09,0.209,0.00\n";
    assert_eq!(dev.sh("allot report --csv").ok(), csv);
    let total = json!({ "showings": 2, "clicks": 1, "billed_micros": 2_090_000, "held_micros": 209_000, "unbilled_micros": 0,
        "impressions": 0, "cost_per_click_micros": 2_090_000, "conversions": 0, "conversion_value_micros": 0,
        "return_on_spend": 0.0, "refunded_micros": 0 });
    assert_eq!(dev.sh("allot report --json").json()["total"], total);
    assert_eq!(dev.sh("allot report --from 2026-03-02 --json").json()["rows"], json!([]));
    assert!(dev.sh("allot report").ok().lines().last().unwrap().contains("total"));
}

#[test]
fn config_set_prints_the_setting_that_it_changed_and_json_has_all() {
    let dev = Dev::start();
    assert_eq!(dev.sh("allot config set click-window 2h").ok(), "click-window  2h\n");
    assert_eq!(dev.sh("allot config set hold 1m --json").json()["click_window_seconds"], 7200);
}

#[test]
fn explain_shows_winners_losers_and_reasons() {
    let dev = Dev::start();
    dev.import(
        "bidder,keyword,bid,daily_budget\nhigh,shoes,2,10\nlow,shoes,1,10\ndear,shoes,20,10\n",
    );
    let table = dev.sh("allot explain SHOES").ok();
    let results: Vec<_> =
        table.lines().skip(1).map(|line| line.rsplit("  ").next().unwrap()).collect();
    assert_eq!(results, ["wins slot 1", "outscored", "out: bid above its daily budget"]);
    dev.import("bidder,keyword,bid,daily_budget\none,socks,1,10\nother,socks,1,10\n");
    assert!(dev.sh("allot explain socks").ok().ends_with("loses a tie\n"));
    assert_eq!(
        dev.sh("allot explain shoes --json").json()["bidders"][0]["price_micros"],
        2_000_000
    );
}

#[test]
fn bad_usage_names_its_cause_and_exits_with_two() {
    let dev = Dev::start();
    for (line, cause) in [
        ("config set policy best", "is not one of msvv, greedy"),
        ("config set hold 0", "must be from 1"),
        ("config set reserve -1", "is negative"),
        ("bidder show nobody", "no bidder \"nobody\""),
        ("bidder pause nobody", "no bidder \"nobody\""),
        ("bidder add a", "needs a daily budget"),
        ("bidder add a --daily-budget 1,5", "is not a number"),
        ("report --from yesterday", "is not a day"),
        ("report --bidder nobody", "no bidder \"nobody\""),
        ("allocate ' '", "the query is empty"),
        ("status --endpoint nowhere", "is not HOST:PORT"),
        ("router --cluster missing.toml", "missing.toml"),
    ] {
        dev.sh(&format!("allot {line}")).assert_fails(2, cause);
    }
}

#[test]
fn bench_sends_each_query_once_in_every_mode_and_counts_as_the_ledger_does() {
    let dev = Dev::start();
    dev.import("bidder,keyword,bid,daily_budget,billing\na,shoes,1,100000,click\n");
    dev.write("queries.txt", "shoes\n".repeat(700));
    let modes =
        ["--callers 8", "--rate 2000", "--stream --batch 64 --request-ids", "--stream --rate 5000"];
    for mode in modes {
        let run = dev
            .sh(&format!("allot bench queries.txt --once --seconds 600 --clicks --json {mode}"))
            .json();
        assert_eq!([&run["answered"], &run["filled"], &run["clicks"]], [700; 3], "{mode}: {run}");
    }
    let total = &dev.sh("allot report --json").json()["total"];
    assert_eq!([&total["showings"], &total["clicks"]], [700 * modes.len(); 2]);
}

#[test]
fn completions_know_the_commands_and_top_refuses_a_pipe() {
    assert!(run(Command::new(ALLOT).args(["completions", "bash"]), b"").ok().contains("--dry-run"));
    run(Command::new(ALLOT).arg("top"), b"").assert_fails(2, "needs a terminal");
}

#[test]
fn a_click_on_a_day_after_the_backup_is_in_the_restored_clusters_report() {
    let (old, new) = (Dev::start(), Dev::start());
    old.import("bidder,keyword,bid,daily_budget,billing\na,shoes,2,10,click\n");
    old.sh("allot backup monday.allot && allot clock advance 24h").ok();
    let token = old.sh("allot allocate shoes --json").json()["placements"][0]["token"].clone();
    run(new.command().arg("restore").arg(old.folder.path().join("monday.allot")), b"").ok();
    new.sh(&format!(
        "allot clock advance 24h && allot event click {token} && allot clock advance 24h"
    ))
    .ok();
    assert!(new.sh("allot report --csv").ok().ends_with("\na,2026-03-02,0,1,2.00,0.00,0.00\n"));
}
