//! Query logs: a query to a line, a table with a query column, or JSON Lines.

mod columns;
mod context;
mod detect;
mod json;

use std::path::Path;

use allot_api::v1::AllocateRequest;
use allot_protocol::limits;

use self::columns::Columns;
pub use self::context::{parse_candidate, parse_slot_weight};
use self::json::JsonLines;
use crate::LogOptions;
use crate::error::{Error, Place};
use crate::source::{self, Delimited, Lines, Row, Source, trimmed};
use crate::warnings::Warnings;

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub text: String,
    pub line: u64,
    /// Seconds since 1970, if the log has a time column.
    pub time: Option<i64>,
    /// How many queries the line stands for: 1, unless the log is [`Queries::counted`].
    pub count: u64,
    /// Its candidates, labels, user and slot weights, if it has any. The text may then be empty.
    pub context: Option<Box<AllocateRequest>>,
}

/// The queries of a log, in order. A bad line is an error of its own, and reading can go on.
///
/// Text is streamed in bounded memory. A workbook is read whole.
pub struct Queries {
    place: Place,
    log: Log,
    warnings: Warnings,
}

enum Log {
    /// With the mark after each line's number, if the lines are numbered.
    Lines(Box<Lines>, Option<char>),
    Table(Delimited, Columns),
    Sheet(std::vec::IntoIter<Row>, Columns),
    Json(JsonLines, Columns),
}

impl Queries {
    /// `-` is standard input.
    pub fn open(path: &Path, options: &LogOptions) -> Result<Self, Error> {
        let mut warnings = Warnings::default();
        let (place, log) = match source::open(path, options.encoding.as_deref())? {
            (file, Source::Text(lines)) => (file, detect::in_text(lines, options, &mut warnings)?),
            (file, Source::Workbook(sheets)) => {
                detect::in_sheets(&file, sheets, options, &mut warnings)?
            }
        };
        Ok(Self { place, log, warnings })
    }

    /// Reads a column of counts or impressions too, if there is one. Only a forecast has a use for it.
    #[must_use]
    pub fn counted(mut self) -> Self {
        if let Log::Table(_, columns) | Log::Sheet(_, columns) | Log::Json(_, columns) =
            &mut self.log
        {
            columns.is_counted = true;
        }
        self
    }

    /// What was guessed about the lines read so far. Ask after the last.
    pub fn warnings(&self) -> Vec<String> {
        let mut encoding = Warnings::default();
        if let Log::Lines(lines, _)
        | Log::Table(Delimited { lines, .. }, _)
        | Log::Json(JsonLines { lines, .. }, _) = &self.log
            && let Some(guess) = lines.guess()
        {
            encoding.guessed(&self.place, guess);
        }
        [self.warnings.lines(), encoding.lines()].concat()
    }
}

impl Iterator for Queries {
    type Item = Result<Query, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let query = loop {
            let query = match &mut self.log {
                Log::Lines(lines, mark) => {
                    let (line, text) = lines.next()?;
                    text.map(|text| plain(line, text, *mark))
                }
                Log::Table(rows, columns) => {
                    rows.next()?.and_then(|row| columns.query(&row, &self.place))
                }
                Log::Sheet(rows, columns) => columns.query(&rows.next()?, &self.place),
                Log::Json(rows, columns) => rows.next()?.and_then(|row| {
                    let query = columns.query(&row, &self.place)?;
                    if row.width() > 0 && query.is_none() {
                        self.warnings.skip("with no query", &self.place.at(row.line), "");
                    }
                    Ok(query)
                }),
            };
            if let Some(query) = query.transpose() {
                break query;
            }
        };
        Some(query.and_then(|query| {
            limits::length("the query", &query.text, limits::QUERY_BYTES)
                .map_err(|cause| self.place.at(query.line).error(format!("{cause}; shorten it")))?;
            Ok(query)
        }))
    }
}

fn plain(line: u64, text: String, mark: Option<char>) -> Option<Query> {
    let numbered = mark.and_then(|mark| detect::numbered(&text).filter(|it| it.1 == mark));
    let text = match trimmed(numbered.map_or(&text, |it| it.2)) {
        "" => return None,
        inner if inner.len() < text.len() => inner.into(),
        _ => text,
    };
    Some(Query { text, line, time: None, count: 1, context: None })
}
