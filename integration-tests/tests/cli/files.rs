use serde_json::json;

use crate::Dev;

const BIDDERS: &str =
    "bidder,keyword,bid,daily_budget\na,shoes,2.13,100\na,boots,2.09,\nb,socks,4.01,100\n";

#[test]
fn replay_earns_exact_amounts_and_importing_again_keeps_the_spend() {
    let dev = Dev::start();
    dev.import(BIDDERS);
    dev.write("queries.txt", "Shoes\nboots\nsocks\nsandals\n");
    let replayed = dev.sh("allot replay queries.txt --json").json();
    let figures =
        ["queries", "filled", "revenue_micros"].map(|name| replayed[name].as_i64().unwrap());
    assert_eq!(figures, [4, 3, 8_230_000]);

    dev.write(
        "new.csv",
        "bidder,keyword,bid,daily_budget\na,sandals,1,5.22\nb,socks,4.01,100\nc,hats,1,1\n",
    );
    let preview = dev.sh("allot import new.csv --dry-run --json").json();
    assert_eq!(
        preview["changes"][0]["changes"],
        json!(["daily budget 100.00 → 5.22", "bids: 1 added, 2 removed, 0 changed"])
    );
    assert_eq!(["created", "updated", "unchanged"].map(|name| preview[name].clone()), [1, 1, 1]);
    assert_eq!(dev.sh("allot bidder list --json").json().as_array().unwrap().len(), 2);

    dev.sh("allot import new.csv").ok();
    let piped = dev.sh("printf 'shoes\\nsandals\\nsandals\\n' | allot replay - --json").json();
    assert_eq!(piped["revenue_micros"], 1_000_000);
    assert_eq!(dev.sh("allot bidder list --json").json()[0]["spent_today_micros"], 5_220_000);
}

#[test]
fn a_bad_file_names_its_line_and_changes_nothing() {
    let dev = Dev::start();
    dev.write("good.csv", BIDDERS);
    dev.write("bad.csv", "bidder,keyword,bid,daily_budget\nc,hats,1,5\nc,caps,-0.17,\n");
    dev.sh("allot import good.csv bad.csv").assert_fails(2, "bad.csv:3: ");
    dev.sh("allot import good.csv missing.csv").assert_fails(2, "missing.csv");
    assert_eq!(dev.sh("allot bidder list --json").json(), json!([]));

    dev.import(BIDDERS);
    dev.write("queries.txt", format!("{}{}\n", "shoes\n".repeat(5000), "x".repeat(3000)));
    dev.sh("allot replay queries.txt").assert_fails(2, "queries.txt:5001: ");
    assert_eq!(dev.sh("allot report --json").json()["rows"], json!([]));
}

#[test]
fn an_export_imports_back_to_the_same_bidders() {
    let (dev, other) = (Dev::start(), Dev::start());
    dev.import(
        "bidder,keyword,bid,daily_budget,match,ad,click_rate,billing,time_zone\n\
         =Café,\"boots, red\",2.13,100,phrase,+ad,0.025,click,Asia/Tokyo\n\
         =Café,free,,,negative-broad,,,,\n",
    );
    dev.sh("allot bidder add idle --daily-budget 1 --lifetime-budget 7 --end 2027-01-01 && allot bidder pause idle").ok();
    other.import(&dev.sh("allot export").ok());
    for id in ["=Café", "idle"] {
        let show = format!("allot bidder show '{id}' --json | grep -v '\"revision\"'");
        assert_eq!(other.sh(&show).json(), dev.sh(&show).json());
    }
    assert_eq!(
        dev.sh("allot export all.csv && allot import all.csv --dry-run --json").json()["unchanged"],
        2
    );
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let dev = Dev::start();
    let rows: String = (0..3000).map(|number| format!("{number},shoes,1,5\n")).collect();
    dev.import(&format!("bidder,keyword,bid,daily_budget\n{rows}"));
    for command in ["bidder list", "export"] {
        let output = dev.sh(&format!("(allot {command} || echo failed >&2) | head -n 1"));
        assert_eq!((output.stdout.lines().count(), output.stderr.as_str()), (1, ""));
    }
}

#[test]
fn a_shops_products_go_from_a_file_to_sponsored_slots_and_back() {
    let dev = Dev::start();
    dev.write("products.csv", "bidder,sku,match,bid,budget,frequency_cap,max_slots\na,p1,candidate,2,50,2/day,2\na,p2,candidate,1,,,");
    dev.write("log.csv", "candidates,user_id\np1 p2 p3,u\np1,u\np1@50%,v");
    dev.sh("allot import products.csv --billing click --click-rate 10%").ok();
    let simulate = "allot simulate --bidders products.csv --billing click --click-rate 10% --policy msvv --queries";
    let simulated = dev.sh(&format!("{simulate} log.csv --slots 2 --json")).json();
    let served = dev.sh("allot replay log.csv --slots 2 --json").json();
    assert_eq!(
        [&served["revenue_micros"], &simulated["policies"][0]["revenue_micros"]],
        [1_300_000; 2]
    );
    assert!(dev.sh("allot explain --candidate p1 --user u").ok().contains("frequency cap"));

    dev.sh("allot config set click-rates learned && allot bidder set a --click-rate 4%").ok();
    let exported = dev.sh("allot export").ok();
    assert!(
        exported.contains("candidate,p1,0.04,") && exported.contains(",2/24h,2,none,0.04\n"),
        "{exported}"
    );
    dev.import(&exported);
    assert_eq!(dev.sh("allot export").ok(), exported);
}
