use std::io::Write;

use allot_import::{LogOptions, Queries, Query};

use crate::fixture::*;

/// Each query, or the error without its file's name.
fn items(file: impl AsRef<[u8]>) -> Vec<Result<Query, String>> {
    items_with(file, &LogOptions::default())
}

fn items_with(file: impl AsRef<[u8]>, options: &LogOptions) -> Vec<Result<Query, String>> {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, file).unwrap();
    let short = |error: allot_import::Error| error.to_string().replace(path.to_str().unwrap(), "");
    match Queries::open(&path, options) {
        Ok(queries) => queries.map(|query| query.map_err(short)).collect(),
        Err(error) => vec![Err(short(error))],
    }
}

/// `line text`, or the error.
fn lines(file: impl AsRef<[u8]>) -> Vec<String> {
    let line = |query: Query| format!("{} {}", query.line, query.text);
    items(file).into_iter().map(|item| item.map_or_else(|error| error, line)).collect()
}

#[test]
fn a_log_can_be_read_on_another_thread() {
    fn sendable<T: Send + 'static>() {}
    sendable::<Queries>();
}

#[test]
fn a_plain_line_is_one_query_whatever_it_contains() {
    let log = "query, sql\r\n\r\n \n\"red\" kites\r 12\" reel \nsøte dråper";
    let expected = ["1 query, sql", "4 \"red\" kites", "5 12\" reel", "6 søte dråper"];
    for file in
        [log.into(), utf16(&format!("\u{feff}{log}"), u16::to_le_bytes), encoded(log, "latin1")]
    {
        assert_eq!(lines(file), expected);
    }
}

#[test]
fn a_table_gives_its_query_column() {
    for file in [
        "id\tQuery\n1\tred, kites\n2\t\n3\t12\" reel".as_bytes(),
        b"Search term,clicks\n\"red, kites\",4\n\n\"12\"\" reel\",1\nTotal: Account,5",
        b"query\nred, kites\n\n\"12\"\" reel\"",
        &workbook(&[("Log", "id|query\n1|red, kites\n\n3|12\" reel")]),
    ] {
        assert_eq!(lines(file), ["2 red, kites", "4 12\" reel"]);
    }
    assert!(lines("1\tkites\n2\treels")[0].starts_with(":1: the table has no query column"));
}

#[test]
fn a_tables_total_and_code_fence_are_no_queries() {
    assert_eq!(lines("query,count\nkites,4\ntotal,1\nTotal,5"), ["2 kites", "3 total"]);
    assert_eq!(lines("query,time\nTotal,1932163260\nTotal,"), ["2 Total"]);
    assert_eq!(lines("```\nquery,count\nkites,4\nreels,1\n```"), ["3 kites", "4 reels"]);
}

#[test]
fn a_time_column_gives_seconds_since_1970() {
    let log = "Log\ndate;time;query\n;2031-03-25T00:01:00Z;a\n25.03.2031;00:01;b\n;1932163260;c\n;1932163260999;d";
    let times: Vec<_> = items(log).into_iter().map(|query| query.unwrap().time).collect();
    assert_eq!(times, [Some(1_932_163_260); 4]);
}

#[test]
fn a_bad_line_fails_alone() {
    let (long, endless) = ("x".repeat(2049), "x".repeat(3 << 20));
    let log = [format!("é é\n{long}\n{endless}\n").as_bytes(), b"\xff\nlast"].concat();
    let table = "id,query\n1,\"open\n2,a,b\n3,last";
    let expected = [
        "1 é é",
        ":2: the query has 2049 bytes",
        ":3: the line is longer",
        ":4: the line has bytes that are not UTF-8",
        "5 last",
        ":2: a quote opens",
        ":3: the row has 3 cells",
        "4 last",
    ];
    let found = [lines(log), lines(table)].concat();
    assert_eq!(found.len(), expected.len());
    found.iter().zip(expected).for_each(|(line, start)| assert!(line.starts_with(start), "{line}"));
}

#[test]
fn characters_and_line_ends_survive_the_edges_of_chunks() {
    let log = "kite\r\n".repeat(30_000) + &"grünkohl\r\n".repeat(120_000);
    for file in [log.clone().into(), encoded(&log, "latin1"), utf16(&log, u16::to_be_bytes)] {
        let expected =
            (1..=150_000).map(|n| format!("{n} {}", if n > 30_000 { "grünkohl" } else { "kite" }));
        assert!(lines(file).into_iter().eq(expected));
    }
}

#[test]
fn a_count_is_a_whole_number_however_it_is_written_and_only_a_forecast_reads_it() {
    let file = "query;count\na;1200\nb;1,200\nc;1.200\nd;1200.0\ne;1.2E+03\nf;1 200\ng;1.5\nh;-1\n";
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, file).unwrap();
    let counted = Queries::open(&path, &Default::default()).unwrap().counted();
    let counts: Vec<_> = counted.map(|query| query.ok().map(|query| query.count)).collect();
    assert_eq!(counts, [&[Some(1200); 6][..], &[None; 2]].concat());
    assert!(items(file).into_iter().all(|query| query.unwrap().count == 1));
}

fn columns(query: &str, time: Option<&str>) -> LogOptions {
    LogOptions {
        query_column: Some(query.into()),
        time_column: time.map(Into::into),
        ..Default::default()
    }
}

fn timed(file: impl AsRef<[u8]>, options: &LogOptions) -> Vec<(String, Option<i64>)> {
    items_with(file, options).into_iter().map(Result::unwrap).map(|it| (it.text, it.time)).collect()
}

#[test]
fn a_table_that_is_not_recognized_is_refused_and_flags_pick_its_columns() {
    for separator in ["\t", ",", ";", "|", ", "] {
        let table =
            "Raportti\nid~haku~aika\n1~leija~1932163260\n2~naru~1932163261".replace('~', separator);
        assert!(
            lines(&table)[0].starts_with(":2: the table has no query column; pass --query-column")
        );
        let expected =
            [("leija".into(), Some(1_932_163_260)), ("naru".into(), Some(1_932_163_261))];
        assert_eq!(timed(&table, &columns("Haku", Some("aika"))), expected);
        assert_eq!(timed(table.split_once("aika").unwrap().1, &columns("2", Some("3"))), expected);
        assert_eq!(timed(&table, &LogOptions { whole_lines: true, ..Default::default() }).len(), 4);
        for options in [columns("query", None), columns("4", None), columns("haku", Some("time"))] {
            assert!(
                items_with(&table, &options)[0]
                    .as_ref()
                    .unwrap_err()
                    .contains("there is no column")
            );
        }
    }
    assert_eq!(lines("kites, red\nreels, blue"), ["1 kites, red", "2 reels, blue"]);
    assert_eq!(lines("1,000 kites\nreels\nstring"), ["1 1,000 kites", "2 reels", "3 string"]);
}

#[test]
fn the_numbers_of_numbered_lines_are_no_part_of_their_queries() {
    assert_eq!(lines("7. kites\n8. 3.5 m reel"), ["1 kites", "2 3.5 m reel"]);
    assert_eq!(lines("2.5 m kite\n3.5 m kite"), ["1 2.5 m kite", "2 3.5 m kite"]);
    assert_eq!(lines("9:30 train\n10:45 train"), ["1 9:30 train", "2 10:45 train"]);
}

#[test]
fn json_lines_give_their_query_and_time_at_any_depth() {
    let log = r#"{"event": "visit"}
        {"ts": 1932163260123, "params": {"q": "caf\u00e9"}, "ad": {"keyword": 7}}

        {"params": {"q": "kites"}, "ts": "2031-03-25T00:01:01Z"}"#;
    let expected = [("café".into(), Some(1_932_163_260)), ("kites".into(), Some(1_932_163_261))];
    assert_eq!(timed(log, &columns("params.q", None)), expected);
    assert_eq!(timed(log.replace("keyword", "id"), &LogOptions::default()), expected);
    assert_eq!(
        lines("{\"query\": \"a\"}\n{\"query\": \"b")[1],
        ":2: the line is not JSON, at column 12; correct or remove it"
    );
    assert!(lines("{\"text\": \"a\"}")[0].contains("pass --query-column"));
}

#[test]
fn gzip_is_read_through_all_its_members_and_refused_where_it_is_cut_short() {
    let gzip = |text: &str| {
        let mut file = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        file.write_all(text.as_bytes()).unwrap();
        file.finish().unwrap()
    };
    assert_eq!(lines([gzip("kites\n"), gzip("reels\n")].concat()), ["1 kites", "2 reels"]);
    let long = gzip(&(0..9000).map(|it| format!("kite {it}\n")).collect::<String>());
    assert!(lines(&long[..long.len() / 2]).pop().unwrap().contains("cannot be read"));
}

#[test]
fn digits_that_could_be_a_date_or_a_count_need_a_format() {
    for (time, format) in [
        ("310325000100", "%y%m%d%H%M%S"),
        ("203103250001", "%Y%m%d%H%M"),
        ("20310325000100000", "%Y%m%d%H%M%S%3f"),
    ] {
        let log = format!("time,query\n{time},a");
        assert!(lines(&log)[0].contains("--time-format"), "{time}");
        let options = LogOptions { time_format: Some(format.into()), ..Default::default() };
        assert_eq!(timed(&log, &options), [("a".into(), Some(1_932_163_260))]);
    }
    assert!(lines("day,query\n3,a")[0].contains("is not a date; --time-format"));
}

#[test]
fn a_query_that_looks_like_a_header_or_a_row_is_still_a_query() {
    let kites = |count| "box kite\n".repeat(count);
    assert_eq!(lines(format!("{}query, time\n{}", kites(5), kites(5))).len(), 11);
    assert_eq!(lines(format!("{}sql,query\n{}", kites(19), kites(100))).len(), 120);
    assert_eq!(lines("tv under 1,000\ncar under 5,000"), ["1 tv under 1,000", "2 car under 5,000"]);
    assert!(lines("2031-03-25T09:00:00Z, kite\n".repeat(2))[0].contains("no query column"));
}

#[test]
fn a_guessed_query_column_and_unread_dates_are_named() {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, "Hasło,Keyword,Data\nred thing,kite,2031-03-25").unwrap();
    let warnings = Queries::open(&path, &LogOptions::default()).unwrap().warnings();
    assert!(warnings[0].contains("column of queries") && warnings[1].contains("dates is not read"));
    let [dated] = &items("date,query,time\n2031-03-25,kite,12")[..] else { panic!("not one") };
    assert_eq!(dated.as_ref().unwrap().time, Some(1_932_163_200));
}

#[test]
fn a_log_gives_candidates_labels_users_and_slot_weights() {
    let table =
        "candidates,labels,user_id,slot_weights,candidates_only\na@2%*0.5 b,c:d|e:f,7,1 50%,yes";
    let json = r#"{"candidates": [{"ad_id": "a", "click_rate_ppm": "20000", "quality_ppm": 500000}, "b"],
        "labels": ["c:d", "e:f"], "user_id": 7, "slot_weights": [1, 0.5], "candidates_only": true}"#;
    for log in [table.into(), json.replace('\n', "")] {
        let request = items(log).remove(0).unwrap().context.unwrap();
        let candidates =
            request.candidates.iter().map(|it| (&*it.ad_id, it.click_rate_ppm, it.quality_ppm));
        assert_eq!(Vec::from_iter(candidates), [("a", 20_000, 500_000), ("b", 0, 0)]);
        assert_eq!(
            (request.labels, request.user_id),
            (vec!["c:d".into(), "e:f".into()], "7".into())
        );
        assert_eq!(
            (request.slot_weights_ppm, request.candidates_only),
            (vec![1_000_000, 500_000], true)
        );
    }
    let page = r#"{"labels": ["a:b"], "slot_weights_ppm": [9], "click_reserve_micros": 5}"#;
    let request = items(page).remove(0).unwrap().context.unwrap();
    assert_eq!((request.slot_weights_ppm, request.click_reserve_micros), (vec![9], 5));
    assert!(lines("query,candidates\nboots,a*2")[0].starts_with(":2: quality \"2\""));
}
