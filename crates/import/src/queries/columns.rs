//! Which columns of a log have the query, the time and the count.

use super::Query;
use super::context::{self, ContextColumns};
use crate::LogOptions;
use crate::cell::{When, key, log_time, narrow, whole_number};
use crate::error::{Error, Place, quoted};
use crate::source::Row;
use crate::table::is_total_label;
use crate::warnings::Warnings;

// All names are keys, the likeliest first.

/// What ad platforms' reports call the query, in their main languages.
const SEARCH_TERMS: &[&str] = &[
    "searchterm",
    "customersearchterm",
    "suchbegriff",
    "suchanfrage",
    "termederecherche",
    "términodebúsqueda",
    "terminediricerca",
    "termodepesquisa",
    "zoekterm",
    "поисковыйзапрос",
    "検索語句",
    "搜索字词",
    "searchquery",
];
const QUERIES: &[&str] = &["query", "queries", "querytext"];
/// These could also be a query that stands first in a log, so they head only a table of several columns.
const WEAKER: &[&str] =
    &["searchterms", "topqueries", "querystring", "searchphrase", "searchtext", "searchkeyword"];
/// These could also be a cell in another kind of table, so they count only in a table's first row.
const WEAKEST: &[&str] = &["keyword", "q"];
const TIMES: &[&str] = &[
    "timestamp",
    "time",
    "datetime",
    "querytime",
    "eventtime",
    "createdat",
    "unixtime",
    "ts",
    "searchedat",
    "searchtime",
    "timestamputc",
    "timeutc",
];
const DAYS: &[&str] = &[
    "date",
    "day",
    "gregoriandate",
    "eventdate",
    "searchdate",
    "dateutc",
    "datum",
    "jour",
    "día",
    "dia",
    "fecha",
    "giorno",
    "dag",
    "день",
    "дата",
    "日",
    "日付",
    "天",
    "日期",
];
const COUNTS: &[&str] = &[
    "count",
    "querycount",
    "expectedcount",
    "expected",
    "searches",
    "searchvolume",
    "frequency",
    "impressions",
    "impr",
    "impressionen",
    "impresiones",
    "impressioni",
    "impressões",
    "vertoningen",
    "показы",
    "表示回数",
    "展示次数",
];

/// How surely a header's name is that of the query, the surest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Naming {
    Sure,
    Weaker,
    Weakest,
}

pub(super) struct Columns {
    /// Empty if the table has none.
    header: Row,
    /// No row may have more cells.
    pub width: usize,
    pub query: usize,
    pub naming: Naming,
    /// It is an ad platform's report, which ends in totals.
    is_report: bool,
    date: Option<usize>,
    time: Option<usize>,
    time_format: Option<String>,
    count: Option<usize>,
    pub is_counted: bool,
    context: ContextColumns,
}

/// The position that a flag gives as a number from 1.
pub(super) fn position(flag: &str) -> Option<usize> {
    flag.parse::<usize>().ok()?.checked_sub(1)
}

/// A log of product lists or of category pages needs none.
fn has_no_queries(keys: &[String]) -> bool {
    let has = |name| keys.iter().any(|key| key == name);
    let is_known =
        |key: &String| [&context::NAMES[..], TIMES, DAYS].iter().any(|it| it.contains(&&**key));
    has("candidates") || has("labels") && keys.iter().all(is_known)
}

impl Columns {
    /// `None` unless the row names the query's column, or the one that the options ask for.
    pub fn of(header: &Row, options: &LogOptions) -> Option<Self> {
        let keys: Vec<_> = header.cells().map(key).collect();
        let find =
            |names: &[&str]| names.iter().find_map(|name| keys.iter().position(|it| it == name));
        let known = [
            (QUERIES, Naming::Sure),
            (SEARCH_TERMS, Naming::Sure),
            (WEAKER, Naming::Weaker),
            (WEAKEST, Naming::Weakest),
        ];
        let known = known.into_iter().find_map(|(names, naming)| Some((find(names)?, naming)));
        let (query, naming) = match &options.query_column {
            None => known.or(has_no_queries(&keys).then_some((usize::MAX, Naming::Sure)))?,
            // A number counts the columns of a header, if the table has one that is known.
            Some(flag) => match position(flag) {
                Some(at) => (Some(at).filter(|at| *at < keys.len())?, known?.1),
                None => (find(&[&key(flag)])?, Naming::Sure),
            },
        };
        // In German, `Tag` is the day.
        let query_key = keys.get(query).map_or("", String::as_str);
        let is_german = query_key.starts_with("such");
        let (date, time) = match options.time_column.as_deref() {
            None => (find(DAYS).or(find(&["tag"]).filter(|_| is_german)), find(TIMES)),
            Some("none") => (None, None),
            Some(flag) => (find(DAYS), position(flag).or(find(&[&key(flag)]))),
        };
        Some(Self {
            header: header.clone(),
            naming,
            is_report: SEARCH_TERMS.contains(&query_key) || options.query_column.is_some(),
            date,
            time,
            count: find(COUNTS),
            context: ContextColumns(
                context::NAMES.map(|name| find(&[name]).filter(|at| *at != query)),
            ),
            ..Self::at(query, header.width(), options)
        })
    }

    /// For a table with no header.
    pub fn at(query: usize, width: usize, options: &LogOptions) -> Self {
        Self {
            header: Row::default(),
            width,
            query,
            naming: Naming::Sure,
            is_report: false,
            date: None,
            time: options.time_column.as_deref().and_then(position),
            time_format: options.time_format.clone(),
            count: None,
            is_counted: false,
            context: ContextColumns::default(),
        }
    }

    pub fn has_time(&self) -> bool {
        self.time.or(self.date).is_some()
    }

    /// Names what was guessed, given a row below the header.
    pub fn warn_of_guesses(
        &self,
        row: Option<&Row>,
        options: &LogOptions,
        place: &Place,
        warnings: &mut Warnings,
    ) {
        if self.naming == Naming::Weakest && options.query_column.is_none() {
            let what = "taken for the column of queries (or pass --query-column)";
            warnings.note(what, place, self.header.cell(self.query));
        }
        let is_date = |(at, cell): &(usize, &str)| *at != self.query && When::read(cell).is_ok();
        let dates = row.and_then(|row| row.cells().enumerate().find(is_date));
        if let Some((at, _)) = dates.filter(|_| !self.has_time() && options.time_column.is_none()) {
            let what =
                "a column of dates is not read, so the log counts as one day (pass --time-column)";
            warnings.note(what, place, self.header.cell(at));
        }
    }

    /// Refuses a `--time-column` that the log does not have.
    pub fn checked(self, options: &LogOptions, place: &Place) -> Result<Self, Error> {
        match options.time_column.as_deref() {
            Some(flag) if flag != "none" && self.time.is_none_or(|at| at >= self.width) => {
                Err(place.error(format!("there is no column {} for --time-column", quoted(flag))))
            }
            _ => Ok(self),
        }
    }

    /// `None` for a row that holds no query.
    pub fn query(&self, row: &Row, file: &Place) -> Result<Option<Query>, Error> {
        let error = |cause| file.at(row.line).error(cause);
        if row.cells().skip(self.width).any(|cell| !cell.is_empty()) {
            return Err(error(format!(
                "the row has {} cells and the header {}; quote a cell that contains the separator",
                row.width(),
                self.width
            )));
        }
        let text = row.cell(self.query);
        let is_header = || row.cells().eq(self.header.cells());
        if row.is_fence() || self.is_total(row) || is_header() {
            return Ok(None);
        }
        let context = self.context.read(row).map_err(error)?;
        if text.is_empty()
            && context.as_ref().is_none_or(|it| it.candidates.is_empty() && it.labels.is_empty())
        {
            return Ok(None);
        }
        let count = self.count.filter(|_| self.is_counted).map(|at| row.cell(at));
        let count = count.map_or(Ok(1), |count| {
            whole_number(&narrow(count)).ok_or_else(|| {
                error(format!("count {} is not a whole number such as 1250", quoted(count)))
            })
        })?;
        Ok(Some(Query {
            text: text.into(),
            line: row.line,
            time: self.time(row).map_err(error)?,
            count,
            context,
        }))
    }

    /// Such as `Total: Account`. Somebody may have searched for `total` itself, so a label has a
    /// capital, and stands in a report or in a table's row that has no time.
    fn is_total(&self, row: &Row) -> bool {
        let text = row.cell(self.query);
        if is_total_label(text) && !text.starts_with(char::is_lowercase) {
            let has_time = self.time.or(self.date).is_some_and(|at| !row.cell(at).is_empty());
            return self.is_report && text.contains([':', '：'])
                || self.header.width() > 1 && !has_time;
        }
        self.is_report && is_total_label(row.cell(0)) && text.trim_matches('-').is_empty()
    }

    fn time(&self, row: &Row) -> Result<Option<i64>, String> {
        let [date, time] = [self.date, self.time].map(|at| at.map_or("", |at| row.cell(at)));
        let is_clock = time.find(':').is_some_and(|colon| colon <= 2);
        let joined = (is_clock && !date.is_empty()).then(|| format!("{date} {time}"));
        // Beside a date, a small number is a duration or the like.
        let is_small = !date.is_empty() && time.parse::<f64>().is_ok_and(|it| it < 1e8);
        let time = if is_small && self.time_format.is_none() { "" } else { time };
        let text = joined.as_deref().unwrap_or(if time.is_empty() { date } else { time });
        let seconds = match text {
            "" => return Ok(None),
            // The number of a day is no count of seconds.
            _ if time.is_empty() && date.len() < 8 && self.time_format.is_none() => {
                Err("is not a date".into())
            }
            _ => log_time(text, self.time_format.as_deref()),
        };
        seconds.map(Some).map_err(|cause| {
            format!("time {} {cause}; --time-format reads other forms, and --time-column none reads no times", quoted(text))
        })
    }
}
