//! Query logs. Three bytes choose the form, the encoding and the flags.

use allot_api::v1::AllocateRequest;
use allot_import::{LogOptions, Queries};
use allot_protocol::{AuctionParams, limits};

use crate::saved_file::{encoding, save};

pub fn run(input: &[u8]) {
    let [form, encoding_choice, flags, content @ ..] = input else { return };
    let has = |bit: u8| flags >> bit & 1 == 1;
    let last_line = content.rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let options = LogOptions {
        encoding: encoding(*encoding_choice),
        query_column: has(0).then(|| if has(1) { "2" } else { "q" }.into()),
        time_column: has(2).then(|| if has(3) { "1" } else { "none" }.into()),
        time_format: has(4).then(|| String::from_utf8_lossy(last_line).into()),
        whole_lines: has(5),
    };
    let file = save(*form, content);
    let Ok(queries) = Queries::open(file.path(), &options) else { return };
    let mut queries = if has(6) { queries } else { queries.counted() };
    for query in queries.by_ref().flatten() {
        assert!(query.context.is_some() || !query.text.is_empty());
        assert!(query.time.is_none_or(|time| (0..=limits::LATEST_TIME).contains(&time)));
        let context = query.context.map(|context| *context).unwrap_or_default();
        let _ = AuctionParams::of_request(AllocateRequest { query: query.text, ..context });
    }
    queries.warnings();
}
