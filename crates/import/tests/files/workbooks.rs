use crate::fixture::*;

const BULK: &str = "\
Product|Entity|Campaign ID|Ad Group ID|Campaign Name|Ad Group Name|End Date|State|Daily Budget|Ad Group Default Bid|Bid|Keyword Text|Match Type
Sponsored Products|Keyword|281474976710655|7||||enabled||||tea pot|broad
Sponsored Products|Campaign|281474976710655||Teas||20310131|enabled|55.5
Sponsored Products|Ad Group|281474976710655|7||Pots||enabled||1.125
Sponsored Products|Negative Keyword|281474976710655|7||||enabled||||plastic|negativePhrase
Sponsored Products|Campaign Negative Keyword|281474976710655|||||enabled||||used|Negative Exact
Sponsored Products|Keyword|281474976710655|7||||archived|||3|urn|exact
Sponsored Products|Product Ad|281474976710655|7||||enabled
Sponsored Brands|Campaign|9||Brand|||enabled|10";

#[test]
fn a_bulk_sheet_is_joined_by_id_and_its_reports_are_not_read() {
    let report = "Campaign Name|Keyword Text|Bid\nTeas|kettle|8";
    let import = read(workbook(&[("Report", report), ("Campaigns", BULK)]));
    let expected = "Teas 55.50: tea pot broad 1.125 @Pots, plastic -phrase @Pots, used -exact";
    assert_eq!(summary(&import), [expected]);
    assert_eq!(import.bidders[0].end_time, Some(1_927_670_400));
    assert_eq!(import.skipped_rows, 3);
    assert_warns(&import, "1[Campaigns]:8 \"Product Ad\"");
    assert_warns(&import, "not of bids: 1 \"Report\"");
}

#[test]
fn campaigns_that_cannot_be_told_apart_are_refused() {
    let bulk = |row| workbook(&[("SP", &format!("{BULK}\nSponsored Products|{row}"))]);
    assert_refused(
        bulk("Campaign|5||Teas|||enabled|55.5"),
        "1[SP]:10: two campaigns are named \"Teas\"",
    );
    assert_refused(bulk("Keyword|5|1||||enabled|||1|cup|exact"), "1[SP]:10: no row gives the name");
}

#[test]
fn a_stored_float_gives_the_amount_it_displays() {
    let sheet = "May\n\nbidder|keyword|bid|budget\n12|2031|0.56999999999999995|1.2E3\n12|cups|0.33333333333333331";
    let import = read(workbook(&[("Notes", "Ask Kim"), ("Bids", sheet)]));
    assert_eq!(summary(&import), ["12 1200.00: 2031 exact 0.57, cups exact 0.333333"]);
}

#[test]
fn a_cut_off_workbook_is_refused() {
    let file = workbook(&[("SP", BULK)]);
    assert_refused(&file[..file.len() / 2], "1: cannot be read as a workbook");
}

#[test]
fn a_stray_cell_far_from_the_table_does_not_make_the_sheet_too_large() {
    let sheet = "bidder|keyword|bid|budget\nTeas|cups|1|9\n@XFD1048576";
    assert_eq!(summary(&read(workbook(&[("Bids", sheet)]))), ["Teas 9.00: cups exact 1.00"]);
}

#[test]
fn a_sheet_of_very_many_wide_rows_is_refused() {
    let rows: String = (2..7000).map(|line| format!("\n@XFD{line}")).collect();
    let file = workbook(&[("Bids", &format!("bidder|keyword|bid|budget{rows}"))]);
    assert_refused(file, "1[Bids]: the sheet has more than 100000000 cells");
}
