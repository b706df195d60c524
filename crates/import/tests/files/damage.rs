//! No file, however damaged, makes a reader panic.

use allot_import::{Options, Queries};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::fixture::*;

const PIECES: &[&str] =
    &["\"", ",", "\n", "\r", "\0", "é", "€", ".", "-", "e9", "'", ":", "9999999999", "$."];

/// One of these files, with a few bytes put in or written over.
fn damaged(files: Vec<String>) -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![4 => select(PIECES).prop_map(Vec::from), 1 => vec(any::<u8>(), 0..3)];
    (select(files), vec((any::<Index>(), 0..2_usize, piece), 1..4)).prop_map(|(file, edits)| {
        let mut file = file.into_bytes();
        for (at, lost, piece) in edits {
            let at = at.index(file.len());
            file.splice(at..at + lost, piece);
        }
        file
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1500))]

    #[test]
    fn a_damaged_file_is_refused_or_gives_bidders_that_the_cluster_accepts(file in damaged(vec![
        crate::saved_forms::CLEAN.into(),
        crate::exports::EDITOR.into(),
        crate::microsoft_apple::BULK.into(),
        format!("{HEADER},start,end,click_rate\na,kites,$1.5,9,2031-05-06 07:08,20310607,2%"),
    ])) {
        for mut bidder in read_with(&[&file], &Options::default()).unwrap_or_default().bidders {
            prop_assert_eq!(allot_protocol::check_update(&mut bidder), Ok(()));
        }
    }

    #[test]
    fn a_damaged_log_is_refused_or_gives_queries_that_are_not_empty(file in damaged(vec![
        "1:kites\n2:red kites\n".into(),
        "{\"q\": \"kites\", \"at\": {\"ts\": 1932197400}}\n{\"q\": 1}\n".into(),
        "time,query,count\n2031-03-25T09:30:00Z,\"kites, red\",3\n1932197400,string,1\n".into(),
    ])) {
        let log = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&log, file).unwrap();
        for query in Queries::open(log.path(), &Default::default()).into_iter().flat_map(Queries::counted).flatten() {
            prop_assert!(!query.text.trim().is_empty());
        }
    }
}
