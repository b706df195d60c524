//! Query logs: a query to a line, or a table with a query column.

use std::path::Path;

use allot_protocol::limits;

use crate::cell::{key, log_time, narrow, whole_number};
use crate::error::{Error, Place, quoted};
use crate::source::{self, Delimited, Lines, Row, Sheet, Source, trimmed};
use crate::warnings::Warnings;

/// How far down a header is looked for, in lines that are not blank.
const HEADER_DEPTH: usize = 10;
/// As keys, the likeliest first. Only the first few are sure enough to head a table of one column.
const QUERY_NAMES: [&str; 11] = [
    "query",
    "queries",
    "querytext",
    "searchquery",
    "searchterm",
    "searchterms",
    "customersearchterm",
    "topqueries",
    "querystring",
    "keyword",
    "q",
];
const SURE_QUERY_NAMES: usize = 5;
const TIME_NAMES: [&str; 8] =
    ["timestamp", "time", "datetime", "querytime", "eventtime", "createdat", "unixtime", "ts"];
const COUNT_NAMES: [&str; 5] = ["count", "querycount", "expectedcount", "expected", "searches"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub text: String,
    pub line: u64,
    /// Seconds since 1970, if the log has a time column.
    pub time: Option<i64>,
    /// How many queries the line stands for: 1, unless the log is [`Queries::counted`].
    pub count: u64,
}

/// The queries of a log, in order. A bad line is an error of its own, and reading can go on.
///
/// Text is streamed in bounded memory. A workbook is read whole.
pub struct Queries {
    place: Place,
    log: Log,
    /// The name above a single column, which could also have been a query.
    lone_header: Option<(u64, String)>,
}

enum Log {
    Lines(Box<Lines>),
    Table(Delimited, Columns),
    Sheet(std::vec::IntoIter<Row>, Columns),
}

impl Queries {
    /// `-` is standard input.
    pub fn open(path: &Path, encoding: Option<&str>) -> Result<Self, Error> {
        match source::open(path, encoding)? {
            (file, Source::Text(lines)) => Self::from_text(file, lines),
            (file, Source::Workbook(sheets)) => {
                let found = sheets.into_iter().filter(|it| !it.hidden).find_map(Self::from_sheet);
                found.ok_or_else(|| file.error("no sheet has a query column; name one query"))
            }
        }
    }

    /// Reads a count column too, if there is one. Only a forecast has a use for it.
    #[must_use]
    pub fn counted(mut self) -> Self {
        if let Log::Table(_, columns) | Log::Sheet(_, columns) = &mut self.log {
            columns.count = find(&columns.header, &COUNT_NAMES);
        }
        self
    }

    /// What was guessed about the lines read so far. Ask after the last.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Warnings::default();
        if let Some((line, name)) = &self.lone_header {
            warnings.note("taken for a header, not a query", &self.place.at(*line), name);
        }
        if let Log::Lines(lines) | Log::Table(Delimited { lines, .. }, _) = &self.log
            && let Some(guess) = lines.guess()
        {
            warnings.guessed(&self.place, guess);
        }
        warnings.lines()
    }

    fn from_text(place: Place, mut lines: Box<Lines>) -> Result<Self, Error> {
        let start = lines.peek(HEADER_DEPTH);
        // A file that cannot be read at all, such as a folder, is no log with one bad line.
        if let [(_, Err(error))] = &start[..] {
            return Err(error.clone());
        }
        let cut = |separator| source::cut_lines(&start, separator);
        let tables = source::separators(&start).into_iter().filter_map(|separator| {
            let rows = cut(separator);
            let at = (0..rows.len()).find(|at| heads_table(&rows[*at..]))?;
            Some((rows[at].line, separator, Columns::of(&rows[at])?))
        });
        if let Some((line, separator, columns)) = tables.min_by_key(|(line, ..)| *line) {
            lines.skip_through(line);
            let log = Log::Table(Delimited { lines, separator, width: columns.width }, columns);
            return Ok(Self { place, log, lone_header: None });
        }
        let rows = cut('\t');
        let filled = |row: &Row| row.cells().filter(|cell| !cell.is_empty()).count();
        if rows.len() > 1 && rows.iter().all(|row| filled(row) > 1) {
            let cause = "the table has no query column; add a header that names one query";
            return Err(place.at(rows[0].line).error(cause));
        }
        let is_name = |row: &&Row| QUERY_NAMES[..SURE_QUERY_NAMES].contains(&&*key(row.cell(0)));
        let Some(header) = rows.first().filter(is_name) else {
            return Ok(Self { place, log: Log::Lines(lines), lone_header: None });
        };
        lines.skip_through(header.line);
        // With one column nothing separates cells, but quotes may still enclose them.
        let columns = Columns { width: usize::MAX, ..Columns::default() };
        let log = Log::Table(Delimited { lines, separator: '\0', width: 1 }, columns);
        Ok(Self { place, log, lone_header: Some((header.line, header.cell(0).into())) })
    }

    fn from_sheet(mut sheet: Sheet) -> Option<Self> {
        let mut start = sheet.rows.iter().take(HEADER_DEPTH).enumerate();
        let (at, columns) = start.find_map(|(at, row)| Some((at, Columns::of(row)?)))?;
        let log = Log::Sheet(sheet.rows.split_off(at + 1).into_iter(), columns);
        Some(Self { place: sheet.place, log, lone_header: None })
    }
}

/// Whether the first row is a header, and not a query such as `query, sql`.
fn heads_table(rows: &[Row]) -> bool {
    let [header, below @ ..] = rows else { return false };
    let full = below.iter().filter(|row| row.width() >= header.width()).count();
    let has_time = |columns: Columns| columns.time.or(columns.date).is_some();
    header.width() > 1
        && Columns::of(header).is_some_and(|it| full * 2 >= below.len() || has_time(it))
}

impl Iterator for Queries {
    type Item = Result<Query, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let query = loop {
            let query = match &mut self.log {
                Log::Lines(lines) => {
                    let (line, text) = lines.next()?;
                    text.map(|text| plain(line, text))
                }
                Log::Table(rows, columns) => {
                    rows.next()?.and_then(|row| columns.query(&row, &self.place))
                }
                Log::Sheet(rows, columns) => columns.query(&rows.next()?, &self.place),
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

fn plain(line: u64, text: String) -> Option<Query> {
    let text = match trimmed(&text) {
        "" => return None,
        inner if inner.len() < text.len() => inner.into(),
        _ => text,
    };
    Some(Query { text, line, time: None, count: 1 })
}

#[derive(Default)]
struct Columns {
    header: Row,
    width: usize,
    query: usize,
    date: Option<usize>,
    time: Option<usize>,
    count: Option<usize>,
}

/// The column with the first of these names that a header has.
fn find(header: &Row, names: &[&str]) -> Option<usize> {
    let keys: Vec<_> = header.cells().map(key).collect();
    names.iter().find_map(|name| keys.iter().position(|it| it == name))
}

impl Columns {
    fn of(header: &Row) -> Option<Self> {
        let find = |names: &[&str]| find(header, names);
        let (query, date, time) = (find(&QUERY_NAMES)?, find(&["date"]), find(&TIME_NAMES));
        Some(Self { header: header.clone(), width: header.width(), query, date, time, count: None })
    }

    fn query(&self, row: &Row, file: &Place) -> Result<Option<Query>, Error> {
        let error = |cause| file.at(row.line).error(cause);
        if row.cells().skip(self.width).any(|cell| !cell.is_empty()) {
            return Err(error(format!(
                "the row has {} cells and the header {}; quote a cell that contains the separator",
                row.width(),
                self.width
            )));
        }
        let text = row.cell(self.query);
        // Google's report of search terms ends in rows such as "Total: Account".
        let is_total =
            text.starts_with("Total: ") && key(self.header.cell(self.query)) == "searchterm";
        if text.is_empty() || is_total || row.cells().eq(self.header.cells()) {
            return Ok(None);
        }
        let [date, time] = [self.date, self.time].map(|at| at.map_or("", |at| row.cell(at)));
        let is_clock = time.find(':').is_some_and(|colon| colon <= 2);
        let joined = (is_clock && !date.is_empty()).then(|| format!("{date} {time}"));
        let time = match joined.as_deref().unwrap_or(if time.is_empty() { date } else { time }) {
            "" => None,
            time => Some(
                log_time(time).map_err(|cause| error(format!("time {} {cause}", quoted(time))))?,
            ),
        };
        let count = self.count.map(|at| row.cell(at)).map_or(Ok(1), |count| {
            whole_number(&narrow(count)).ok_or_else(|| {
                error(format!("count {} is not a whole number such as 1250", quoted(count)))
            })
        })?;
        Ok(Some(Query { text: text.into(), line: row.line, time, count }))
    }
}
