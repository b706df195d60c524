use allot_import::{Queries, Query};

use crate::fixture::*;

/// Each query, or the error without its file's name.
fn items(file: impl AsRef<[u8]>) -> Vec<Result<Query, String>> {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, file).unwrap();
    let short = |error: allot_import::Error| error.to_string().replace(path.to_str().unwrap(), "");
    match Queries::open(&path, None) {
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
    let counted = Queries::open(&path, None).unwrap().counted();
    let counts: Vec<_> = counted.map(|query| query.ok().map(|query| query.count)).collect();
    assert_eq!(counts, [&[Some(1200); 6][..], &[None; 2]].concat());
    assert!(items(file).into_iter().all(|query| query.unwrap().count == 1));
}
