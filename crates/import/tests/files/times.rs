use allot_import::parse_time;

use crate::fixture::*;

/// 25 March 2031, 00:00 UTC.
const DAY: i64 = 1_932_163_200;

#[test]
fn a_date_is_read_in_any_form_with_one_meaning() {
    for text in [
        "2031-03-25",
        "20310325",
        "2031/3/25",
        "25.03.2031",
        "25/3/2031",
        "3/25/2031",
        "25 Mar 2031",
        "March 25, 2031",
    ] {
        assert_eq!(parse_time(text, "UTC", false), Ok(DAY), "{text}");
        assert_eq!(parse_time(text, "UTC", true), Ok(DAY + 86_400), "{text}");
    }
}

#[test]
fn a_time_is_on_the_zones_clocks_unless_it_has_an_offset() {
    for text in [
        "2031-03-25T14:00:00Z",
        "2031-03-25 15:00+01:00",
        "2031-03-25 14:00 UTC",
        "2031-03-25T23:00:00.5",
        "3/25/2031 11:00 PM",
    ] {
        assert_eq!(parse_time(text, "Asia/Tokyo", true), Ok(DAY + 14 * 3600), "{text}");
    }
}

#[test]
fn the_day_that_clocks_go_forward_ends_after_23_hours() {
    let [start, end] =
        [false, true].map(|end| parse_time("2031-03-30", "Europe/Oslo", end).unwrap());
    assert_eq!(end - start, 23 * 3600);
}

#[test]
fn a_doubtful_or_impossible_date_is_refused() {
    assert!(parse_time("3/4/2031", "UTC", false).unwrap_err().contains("2031-04-03 or 2031-03-04"));
    for text in ["2031-02-30", "25.03.31", "1969-12-31", "9999-12-31", "47932", "12:00", ""] {
        assert!(parse_time(text, "UTC", true).is_err(), "{text}");
    }
    assert!(parse_time("2031-03-25", "Mars/Olympus", false).is_err());
}

#[test]
fn a_bidders_dates_are_in_its_zone_whichever_row_names_it() {
    let header = format!("{HEADER},start,end,time_zone");
    let import = read(format!("{header}\na,kites,1,9,2031-03-25,2031-03-25,\na,,,,,,Asia/Tokyo"));
    let bidder = &import.bidders[0];
    assert_eq!((bidder.start_time(), bidder.end_time()), (DAY - 9 * 3600, DAY + 15 * 3600));
    assert_refused(
        format!("{header}\na,kites,1,9,2031-03-25,2031-03-01,"),
        "1:2: bidder \"a\": the end",
    );
}
