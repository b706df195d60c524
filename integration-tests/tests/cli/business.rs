//! Wallets, refunds, reports, invoices and single bids on the command line.

use serde_json::json;

use crate::Dev;

const FILE: &str = "bidder,keyword,bid,budget,ad,wallet\na,shoes,0.333333,100,=x,Kite Ltd\na,boots,0.333333,100,y,\na,socks,0.333333,100,z,Kite Ltd\nb,hats,1,100,,none\n";

fn selling() -> Dev {
    let dev = Dev::start();
    dev.write("bidders.csv", FILE);
    dev.sh("allot import bidders.csv").assert_fails(0, "wallet \"Kite Ltd\" is created empty");
    dev.sh("allot wallet credit 'Kite Ltd' 10 --key p1 --reason =1+1").ok();
    dev.sh("for query in shoes boots socks; do allot allocate $query; done").ok();
    dev
}

#[test]
fn a_wallet_comes_from_a_file_and_goes_back_into_one() {
    let dev = selling();
    let again = dev.sh("allot wallet credit 'Kite Ltd' 10 --key p1 --json").json();
    assert_eq!((&again["balance_micros"], &again["repeated"]), (&json!(9_000_001), &json!(true)));
    dev.sh("allot wallet withdraw 'Kite Ltd' 10 --key p2")
        .assert_fails(1, "has 9.000001, of which 0.00 is held");
    dev.sh("allot bidder set b --wallet Kite").assert_fails(2, "there is no wallet \"Kite\"");
    assert_eq!(dev.sh("allot wallet show 'Kite Ltd' --json").json()["bidders"], json!(["a"]));

    dev.sh("allot export out.csv && allot bidder set a --wallet none && allot bidder set b --wallet 'Kite Ltd'").ok();
    dev.sh("allot import out.csv").ok();
    assert_eq!(dev.sh("allot export").ok(), dev.sh("cat out.csv").ok());
}

#[test]
fn statements_and_invoices_add_up_and_keep_text_from_being_a_formula() {
    let dev = selling();
    dev.sh("allot refund a 0.10 --key r1 --reason bot").ok();
    dev.sh("allot invoice --bidder a --from 2026-04-01 --to 2026-03-01")
        .assert_fails(2, "is after --to");
    let statement = "day,kind,amount,balance,key,bidder,reason\n,opening,,0.00,,,\n\
        2026-03-01,credit,10.00,10.00,p1,,'=1+1\n2026-03-01,refund,0.10,10.10,r1,a,bot\n\
        2026-03-01,bills,-0.999999,9.100001,,,\n,closing,,9.100001,,,\n";
    assert_eq!(dev.sh("allot wallet statement 'Kite Ltd' --csv").ok(), statement);
    let invoice = "item,kind,amount,note\n'=x,bills,0.34,\ny,bills,0.33,\nz,bills,0.33,\n,refund,-0.10,unattributed\n,total,0.90,\n";
    assert_eq!(dev.sh("allot invoice --bidder a --by ad --csv").ok(), invoice);
    assert_eq!(
        dev.sh("allot invoice --wallet 'Kite Ltd' --decimals 0 --json").json()["total_micros"],
        1_000_000
    );
}

#[test]
fn a_report_has_cost_per_click_and_return_on_spend_and_plain_csv_keeps_its_columns() {
    let dev = selling();
    let answer = dev.sh("allot allocate hats --json").json();
    let token = answer["placements"][0]["token"].as_str().unwrap();
    dev.sh(&format!("allot event click {token} && allot event conversion {token} --value 4.5"))
        .ok();
    for by in ["day", "ad", "keyword", "hour", "wallet"] {
        let report = dev.sh(&format!("allot report --bidder b --by {by} --sum-days --json")).json();
        let figures = ["billed_micros", "cost_per_click_micros", "return_on_spend"]
            .map(|it| &report["rows"][0][it]);
        assert_eq!(figures, [&json!(1_000_000), &json!(1_000_000), &json!(4.5)], "{by}");
    }
    assert_eq!(
        dev.sh("allot report --bidder b --csv").ok(),
        "bidder,day,showings,clicks,billed,held,unbilled\nb,2026-03-01,1,1,1.00,0.00,0.00\n"
    );
}

#[test]
fn one_bid_changes_alone_and_the_old_flag_says_what_it_removes() {
    let dev = selling();
    assert_eq!(
        dev.sh("allot bid set a free --match negative-broad --revision 1 --json").json()["revision"],
        2
    );
    dev.sh("allot bid set a shoes --ad y --amount 2 --revision 1")
        .assert_fails(1, "has revision 2, not 1");
    dev.sh("allot bid remove a boots").assert_fails(2, "has no bid with that keyword");
    dev.sh("allot bid remove a boots --ad y").ok();
    dev.sh("allot bidder set b --billing click --click-rate 5% && allot bid set b caps --amount 1")
        .assert_fails(0, "no click rate");
    assert!(dev.sh("allot bidder set a --bid sheos=1").ok().contains("Removed 3 bids"));
    assert!(
        dev.sh("allot bidder show a").ok().contains("its bids match none of 3 sampled requests")
    );
    assert_eq!(dev.sh("allot bidder why a --json").json()["unmatched_bids"][0]["keyword"], "sheos");
}

#[test]
fn a_simulation_stops_at_a_wallets_balance() {
    let dev = selling();
    dev.write("log.txt", "shoes\n".repeat(30));
    let revenue = |flags| {
        let line = format!(
            "allot simulate --bidders bidders.csv --queries log.txt --policy msvv --json {flags}"
        );
        dev.sh(&line).json()["policies"][0]["revenue_micros"].clone()
    };
    assert_eq!([revenue("--wallet 'Kite Ltd=2'"), revenue("")], [6 * 333_333, 30 * 333_333]);
}
