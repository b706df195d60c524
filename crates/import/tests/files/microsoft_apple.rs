use allot_auction::Micros;
use allot_import::Options;

use crate::fixture::*;

/// Children name no parent but by its id, and some come before it.
pub const BULK: &str = "\
Type,Status,Id,Parent Id,Campaign,Ad Group,Budget,Budget Id,Budget Type,Bid Strategy Type,Cpc Bid,Keyword,Match Type,Bid,Editorial Status,End Date,Name
Format Version,,,,,,,,,,,,,,,,6.0
Account,,77,5,,,,,,,,,,,,,
Keyword,Active,901,-11,,,,,,,,paper lantern,Phrase,delete_value,Active,,
Keyword,Inactive,902,-11,,,,,,,,low lantern,Phrase,0.01,,,
Keyword Error,,903,-11,,,,,,,,bad lantern,Exact,9,,,
Keyword,Active,904,-12,,,,,,,,new lantern,Exact,1,,,
Ad Group Negative Keyword,Active,,-11,,,,,,,,tissue,Exact,,,,
Campaign Negative Keyword,Deleted,5,-1,,,,,,,,paper,Phrase,,,,
Ad Group,Active,-11,-1,,Paper,,,,InheritFromParent,0.40,,,,,,
Ad Group,,-12,-1,,Added paused,,,,,0.40,,,,,,
Campaign,BudgetPaused,-1,77,Lanterns,,40,0,DailyBudgetStandard,MaxClicks,,,,,,3/4/2031,
Campaign,Suspended,-2,77,Candles,,10,0,DailyBudgetAccelerated,ManualCpc,,,,,,,
Negative Keyword List,Active,-20,,,,,,,,,,,,,,Jobs
Shared Negative Keyword,Active,,-20,,,,,,,,jobs,Phrase,,,,
Campaign Negative Keyword List Association,Active,-20,-1,,,,,,,,,,,,,
Account Shared Negative Keyword,Active,,-30,,,,,,,,fire,Phrase,,,,
Account Negative Keyword List Association,Active,-30,77,,,,,,,,,,,,,";

#[test]
fn a_microsoft_bulk_file_is_joined_by_its_ids() {
    let import = read(BULK);
    let lanterns = "Lanterns 40.00: paper lantern phrase 0.40 @Paper, tissue -exact @Paper, jobs -phrase, fire -phrase";
    assert_eq!(summary(&import), [lanterns, "Candles 10.00: fire -phrase"]);
    let terms = import.bidders.iter().map(|it| (it.paused, it.end_time));
    assert_eq!(Vec::from_iter(terms), [(Some(false), Some(1_930_435_200)), (Some(true), None)]);
    assert_warns(&import, "placeholders: 1:12 \"Lanterns\"");
}

#[test]
fn a_budget_that_microsofts_campaigns_share_is_not_given_to_each() {
    let shared = BULK.replace(",40,0,", ",40,-9,").replace(",10,0,", ",40,-9,");
    assert_refused(shared, "1:12: bidder \"Lanterns\" has no daily budget, as it shares budget");
}

#[test]
fn apples_keywords_and_negative_keywords_are_joined_by_campaign_id() {
    let keywords = "Action,Keyword ID,Keyword,Match Type,Status,Bid,Campaign ID,Ad Group ID
        CREATE,,tide table,BROAD,ACTIVE,0.3,7,8
        UPDATE,2,tide app,EXACT,PAUSED,0.8,7,8";
    let negatives = "Action,Keyword ID,Negative Keyword,Match Type,Campaign ID,Ad Group ID
        CREATE,,laundry,BROAD,7,
        CREATE,,pods,EXACT,7,8
        DELETE,3,table,BROAD,7,8";
    let options =
        Options { default_budget: Some(Micros::clamped(5_000_000)), ..Options::default() };
    let import = read_with(&[keywords.as_bytes(), negatives.as_bytes()], &options).unwrap();
    assert_eq!(
        summary(&import),
        ["7 5.00: tide table broad 0.30 @8, laundry -broad, pods -exact @8"]
    );
}
