use allot_import::{Decimal, Options, parse_click_rate};

use crate::fixture::*;

/// Reads a budget from a file in which no other amount shows a decimal mark.
fn budget(text: &str, decimal: Option<Decimal>) -> Result<i64, String> {
    let file = format!("bidder;keyword;bid;budget\na;kites;1;{text}");
    let import = read_with(&[file.as_bytes()], &Options { decimal, ..Default::default() })?;
    Ok(import.bidders[0].daily_budget_micros())
}

#[test]
fn every_usual_spelling_gives_the_exact_amount() {
    for text in [
        "1234.5",
        "1234,50",
        "1,234.50",
        "1.234,5",
        "1 234,50",
        "1\u{202f}234,50 €",
        "$1,234.50",
        "CHF 1'234.50",
        "Rs. 1,234.50",
        "1234.50EUR",
        "1.2345E+3",
        "１２３４．５",
        "1234.4999999999998",
    ] {
        assert_eq!(budget(text, None), Ok(1_234_500_000), "{text}");
    }
    for (text, micros) in [
        ("$.75", 750_000),
        (".75", 750_000),
        ("0,125", 125_000),
        ("5e-6", 5),
        ("12,- €", 12_000_000),
        ("1.000.000", 1_000_000_000_000),
        ("₹12,34,567", 1_234_567_000_000),
        ("0.30000000000000004", 300_000),
        ("999999999999.999999", 999_999_999_999_999_999),
    ] {
        assert_eq!(budget(text, None), Ok(micros), "{text}");
    }
}

#[test]
fn what_is_no_amount_is_refused_with_its_cause() {
    for (text, cause) in [
        ("-3", "is negative"),
        ("-$3", "is negative"),
        ("$-3", "is not a number"),
        ("(3.00)", "is negative"),
        ("1,23,4", "is not a number"),
        ("3k", "is not a number"),
        ("about 3", "is not a number"),
        ("NaN", "is not a number"),
        ("0.1234567", "has more than six decimal places"),
        ("1e100", "is above the limit"),
    ] {
        let error = budget(text, None).unwrap_err();
        assert!(error.starts_with(&format!("1:2: budget {text:?} {cause}")), "{error}");
    }
}

#[test]
fn an_amount_with_two_readings_needs_the_flag() {
    assert_eq!(
        budget("7,500", None).unwrap_err(),
        "1:2: budget \"7,500\" could mean 7.500 or 7500; pass --decimal comma or --decimal point"
    );
    assert_eq!(budget("7,500", Some(Decimal::Comma)), Ok(7_500_000));
    assert_eq!(budget("7,500", Some(Decimal::Point)), Ok(7_500_000_000));
    assert!(budget("7.5", Some(Decimal::Comma)).unwrap_err().contains("--decimal"));
}

#[test]
fn the_other_amounts_of_a_file_settle_its_decimal_mark() {
    let file = "bidder;keyword;bid;budget\na;kites;1;7.500\na;string;0,25;\n";
    assert_eq!(summary(&read(file)), ["a 7500.00: kites exact 1.00, string exact 0.25"]);
    assert_refused(format!("{file}a;reels;0.25;"), "1:2: budget \"7.500\" could mean");
    assert_eq!(summary(&read(format!("{HEADER}\na,kites,1.125,9"))), ["a 9.00: kites exact 1.125"]);
}

#[test]
fn an_unquoted_decimal_comma_is_refused_even_if_the_last_cell_is_empty() {
    for row in ["a,kites,0,50,10", "a,kites,0,50,"] {
        assert_refused(
            format!("{HEADER}\n{row}"),
            "1:2: the row has 5 cells and the header 4; if \"0,50\"",
        );
    }
    assert_eq!(summary(&read(format!("{HEADER}\na,kites,0.5,10,"))), ["a 10.00: kites exact 0.50"]);
}

#[test]
fn two_currencies_are_refused() {
    assert_refused(format!("{HEADER}\na,kites,€1,$9"), "1:2: currency \"$\" differs from \"€\"");
    assert_refused("bidder,keyword,Bid (USD),budget\na,kites,$1,CAD 9", "1:2: currency \"CAD\"");
    assert_eq!(summary(&read(format!("{HEADER}\na,kites,$1,9 usd"))), ["a 9.00: kites exact 1.00"]);
}

#[test]
fn a_click_rate_rounds_to_parts_per_million_but_never_to_zero() {
    for (text, ppm) in [("0.025", 25_000), ("2,5 %", 25_000), ("0.0123456", 12_346), ("1e-9", 1)] {
        assert_eq!(parse_click_rate(text).unwrap().ppm(), ppm, "{text}");
    }
    for text in ["0", "2.5", "101%", "-0.1", "", "%"] {
        assert!(parse_click_rate(text).is_err(), "{text}");
    }
    let import = read(format!("{HEADER},Click rate (%)\na,kites,1,9,0.5"));
    assert_eq!(import.bidders[0].bids.as_ref().unwrap().bids[0].click_rate_ppm, 5000);
}
