use serde_json::Value;

use crate::Dev;

const SIMULATE: &str = "allot simulate --bidders day/bidders.csv --queries day/queries.txt";

fn with_triangle() -> Dev {
    let dev = Dev::start();
    dev.sh("allot generate triangle day --size 5 --per-round 100 --seed 3").ok();
    dev
}

fn revenue(answer: &Value, name: &str) -> i64 {
    let policy = answer["policies"].as_array().unwrap().iter().find(|it| it["name"] == name);
    policy.unwrap()["revenue_micros"].as_i64().unwrap()
}

#[test]
fn an_instance_earns_the_same_from_its_files_and_on_a_cluster() {
    let dev = with_triangle();
    let direct = dev
        .sh("allot simulate --instance triangle --size 5 --per-round 100 --seed 3 --json")
        .json();
    assert_eq!(direct, dev.sh(&format!("{SIMULATE} --seed 3 --json")).json());
    assert_eq!(direct["optimum_micros"], 5_000_000);
    assert_eq!(direct["policies"].as_array().unwrap().len(), 7);

    let planned =
        dev.sh(&format!("{SIMULATE} --forecast day/queries.txt --trust 2.5 --json")).json();
    dev.sh("allot import day/bidders.csv && allot config set trust 2.5").ok();
    assert_eq!(dev.sh("allot plan day/queries.txt --json").json()["queries"], 5);
    dev.sh("allot config set policy forecast").ok();
    assert!(dev.sh("allot explain 'round 1'").ok().contains("wins slot 1 (planned)"));
    let live = dev.sh("allot replay day/queries.txt --json").json();
    assert_eq!(live["revenue_micros"], revenue(&planned, "forecast"));
    assert!(revenue(&planned, "forecast") > revenue(&planned, "msvv"));
    assert!(!dev.sh("allot plan --clear && allot explain 'round 5'").ok().contains("planned"));
}

#[test]
fn shuffles_are_seeded_and_a_bound_is_called_a_bound() {
    let dev = with_triangle();
    let shuffled =
        |seed| dev.sh(&format!("{SIMULATE} --policy greedy --shuffles 4 --seed {seed}")).ok();
    assert!(shuffled(1).contains('±') && shuffled(1) == shuffled(1) && shuffled(1) != shuffled(9));
    let gsp = dev.sh(&format!("{SIMULATE} --pricing gsp")).ok();
    assert!(gsp.contains("only an upper bound: gsp") && !gsp.contains("balance"), "{gsp}");
}

#[test]
fn a_forecast_may_be_a_table_of_counts_and_a_profile_a_log_with_times() {
    let dev = Dev::start();
    dev.import("bidder,keyword,bid,daily_budget,pacing\na,kites,2,1000,even\n");
    assert_eq!(dev.sh("allot bidder list --json").json()[0]["pacing"], "even");
    dev.write("counts.csv", "query,count\nKites,30\nkites,12\nreels,5\n");
    let plan = dev.sh("allot plan counts.csv --dry-run --json").json();
    assert!(plan["revenue_micros"].as_i64().unwrap().abs_diff(84_000_000) < 100, "{plan}");
    dev.write("log.csv", "time,query\n2026-03-01T00:20:00Z,a\n2026-02-28T00:29:59Z,b\n");
    assert_eq!(dev.sh("allot profile set log.csv --json").json()["traffic"][1], 2);
    assert_eq!(dev.sh("allot profile learn --json").json()["source"], "even");
    dev.sh("allot profile set counts.csv").assert_fails(2, "needs times");
    dev.write("counts.csv", "query,count\nkites,many\n");
    dev.sh("allot plan counts.csv").assert_fails(2, "counts.csv:2: count");
}

#[test]
fn names_stay_text_on_the_page() {
    let dev = Dev::start();
    dev.write(
        "bidders.csv",
        "bidder,keyword,bid,daily_budget\n</title><script>x()</script>&,q,1,5\n",
    );
    dev.sh("echo q | allot simulate --bidders bidders.csv --queries - --html page.html").ok();
    let page = dev.sh("cat page.html").ok();
    assert!(page.contains("&lt;/title&gt;&lt;script&gt;x()&lt;/script&gt;&amp;"));
    assert!(["<script", "src=", "href=", "NaN"].iter().all(|it| !page.contains(it)));
}

#[test]
fn the_page_states_its_inputs_and_puts_the_best_policy_first() {
    let dev = Dev::start();
    dev.sh("allot simulate --instance greedy-trap --policy greedy,msvv --reserve 0.001 --html page.html").ok();
    let page = dev.sh("cat page.html").ok();
    assert!(page.find("<bdi>msvv ★ best").unwrap() < page.find("<bdi>greedy</bdi>").unwrap());
    assert!(
        page.contains("greedy-trap: 2 bidders") && page.contains("<dt>Reserve</dt><dd><bdi>0.001")
    );
}

#[test]
fn simulate_says_when_it_draws_clicks_and_when_there_are_none_to_draw() {
    let dev = Dev::start();
    dev.write("q.txt", "kites\n");
    for (billing, said) in [("click", "luck can take"), ("allocation", "no bidder pays per click")]
    {
        let header = "bidder,keyword,bid,daily_budget,billing";
        dev.write("b.csv", format!("{header}\na,kites,1,9,{billing}\n"));
        let simulate = "allot simulate --bidders b.csv --queries q.txt 2>&1";
        assert!(dev.sh(&format!("{simulate} --click-rates learned")).ok().contains(said));
        assert!(!dev.sh(simulate).ok().contains(said));
    }
}

#[test]
fn simulate_names_what_is_wrong() {
    let dev = with_triangle();
    for (flags, cause) in [
        ("--policy forecast", "needs --forecast"),
        ("--policy balance --pricing gsp", "balance: gsp"),
        ("--policy best", "not one of msvv"),
        ("--slabs 1", "slabs must be from 2"),
        ("--trust 0.5", "trust must be from 1"),
        ("--forecast missing.txt", "missing.txt"),
    ] {
        dev.sh(&format!("{SIMULATE} {flags}")).assert_fails(2, cause);
    }
    dev.sh("allot generate triangle day").assert_fails(2, "exists");
    dev.write("day/queries.txt", "time,query\n1772323200,a\n,b\n");
    dev.sh(SIMULATE).assert_fails(2, "query 2 has no time");
    dev.write("day/queries.txt", "\n");
    dev.sh(SIMULATE).assert_fails(2, "no queries");
}
