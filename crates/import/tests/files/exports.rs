use allot_api::v1::Billing;
use allot_import::Options;

use crate::fixture::*;

pub const EDITOR: &str = "\
Campaign,Budget,Ad Group,Max CPC,Keyword,Criterion Type,Headline 1,Campaign Status,Ad Group Status,Status
Kites,,Stunt,,stunt kite,Phrase,,,,Enabled
Kites,300,,,,,,Enabled,,
Kites,,Stunt,0.60,,,,Enabled,Enabled,
Kites,,Stunt,,toy,Negative Exact,,Enabled,Enabled,Enabled
Kites,,Stunt,,,,Fly high,Enabled,Enabled,Enabled
Kites,,Stunt,5,old kite,Exact,,Enabled,Enabled,Paused
Kites,,Box,0.20,,,,Enabled,Paused,
Kites,,Box,,box kite,Broad,,Enabled,,Enabled
Kites,,,,[diy],Campaign Negative,,Enabled,,Enabled
Winter,40,,,,,,Paused,,
Winter,,Sleds,1.10,sled,Exact,,Paused,Enabled,Enabled
Gone,70,,,,,,Removed,,
Gone,,Yoyos,1,yoyo,Exact,,,Enabled,Enabled
";

const KEYWORD_REPORT: &str = "\
Search keyword report
All time
Keyword status,Keyword,Campaign,Ad group,Status,Max. CPC,Currency code,CTR
Enabled,[delta kite],Kites,Delta,Eligible,0.90,GBP,0.00%
Enabled,\"\"\"kite shop\"\"\",Kites,Delta,Eligible (Limited),0.70 (enhanced),GBP,1.00%
Enabled,'+kite +line,Kites,Lines,Eligible, --,GBP, --
Enabled,kite bag,Kites,Bags,Ad group paused,0.30,GBP, --
Enabled,sled,Winter,Sleds,Campaign paused,0.50,GBP, --
Total: Account, --, --, --, --, --,GBP,0.50%
";

fn with_campaigns(rows: &str, options: &Options) -> Result<allot_import::Import, String> {
    let header = "Campaign status,Campaign,Budget,Budget name,Budget type,Currency code";
    read_with(&[KEYWORD_REPORT.as_bytes(), format!("{header}\n{rows}").as_bytes()], options)
}

#[test]
fn an_editor_export_gives_what_would_run() {
    let import = read(EDITOR);
    let expected = [
        "Kites 300.00: stunt kite phrase 0.60 @Stunt, toy -exact @Stunt, diy -exact",
        "Winter 40.00: sled exact 1.10 @Sleds",
    ];
    assert_eq!(summary(&import), expected);
    let terms: Vec<_> = import.bidders.iter().map(|it| (it.paused, it.billing())).collect();
    assert_eq!(terms, [(Some(false), Billing::Click), (Some(true), Billing::Click)]);
    assert_eq!(import.skipped_rows, 6);
    assert_warns(&import, "skipped 1 row of paused or removed keywords: 1:7 \"old kite\"");
    assert_warns(&import, "skipped 2 rows of paused or removed ad groups: 1:8 \"Box\", 1:9");
    assert_warns(&import, "skipped 2 rows of removed campaigns: 1:13");
    assert_warns(&import, "pass --click-rate");
}

#[test]
fn a_keyword_report_takes_its_budgets_from_a_campaign_report() {
    let rows = "Removed,Kites,5, --,Daily,GBP\nEnabled,Kites,\"2,000.00\", --,Daily,GBP\n\
                Paused,Winter,40.00, --,Daily,GBP";
    let import = with_campaigns(rows, &Options::default()).unwrap();
    let kites = "Kites 2000.00: delta kite exact 0.90 @Delta, kite shop phrase 0.70 @Delta";
    assert_eq!(summary(&import), [kites, "Winter 40.00: sled broad 0.50 @Sleds"]);
    assert_eq!(import.bidders[1].paused, Some(true));
    assert_warns(&import, "skipped 1 row with no bid, and no default bid from an ad group: 1:6");
}

#[test]
fn reports_of_ad_groups_and_negatives_add_to_a_keyword_report() {
    let groups = "Ad group status,Ad group,Campaign,Default max. CPC\nEnabled,Lines,Kites,0.15\nPaused,Delta,Kites,1";
    let negatives = "Negative keyword,Keyword or list,Campaign,Ad group,Match type\n\
                     fishing,Keyword,Kites,Lines,Broad match\nBrands,List,Kites, --, --";
    let options = Options { default_budget: "9".parse().ok(), ..Default::default() };
    let import =
        read_with(&[KEYWORD_REPORT, groups, negatives].map(str::as_bytes), &options).unwrap();
    assert_eq!(
        summary(&import)[0],
        "Kites 9.00: kite line broad 0.15 @Lines, fishing -broad @Lines"
    );
}

#[test]
fn a_shared_or_lifetime_budget_is_never_taken_for_a_daily_one() {
    let shared = "Enabled,Kites,90,Pool,Daily,GBP\nEnabled,Winter,90,Pool,Daily,GBP";
    let error = with_campaigns(shared, &Options::default()).unwrap_err();
    assert!(
        error
            .starts_with("2:2: bidder \"Kites\" has no daily budget, as it shares budget \"Pool\"")
    );
    let total = "Enabled,Kites,900, --,Campaign total,GBP\nEnabled,Winter,90, --,Monthly,GBP";
    assert!(with_campaigns(total, &Options::default()).unwrap_err().contains("for its lifetime"));
    let options = Options { default_budget: "9".parse().ok(), ..Default::default() };
    let bidders = with_campaigns(total, &options).unwrap().bidders;
    let budgets = bidders.iter().map(|it| (it.daily_budget_micros(), it.lifetime_budget_micros));
    assert!(budgets.eq([(9_000_000, Some(900_000_000)), (9_000_000, None)]));
}

#[test]
fn reports_in_two_currencies_are_refused() {
    let error = with_campaigns("Enabled,Kites,90, --,Daily,USD", &Options::default()).unwrap_err();
    assert!(error.starts_with("2:2: currency \"USD\" differs from \"GBP\" at 1:4"), "{error}");
}
