//! Tells what kind of log a file is, from its first lines.

use super::Log;
use super::columns::{Columns, Naming, position};
use super::json::JsonLines;
use crate::LogOptions;
use crate::cell::When;
use crate::error::{Error, Place, quoted};
use crate::source::{self, Delimited, Line, Lines, Row, Sheet};
use crate::warnings::Warnings;

/// How far down a header is looked for, in lines that are not blank.
const HEADER_DEPTH: usize = 20;

const ADVICE: &str = "pass --query-column with its header or its number";

pub(super) fn in_text(
    mut lines: Box<Lines>,
    options: &LogOptions,
    warnings: &mut Warnings,
) -> Result<Log, Error> {
    let (file, start) = (lines.file.clone(), lines.peek(HEADER_DEPTH));
    // A file that cannot be read at all, such as a folder, is no log with one bad line.
    if let [(_, Err(error))] = &start[..] {
        return Err(error.clone());
    }
    if options.whole_lines {
        return Ok(Log::Lines(lines, None));
    }
    if JsonLines::begins(&start) {
        return JsonLines::open(lines, options).map(|(rows, columns)| Log::Json(rows, columns));
    }
    let cuts: Vec<_> = source::separators(&start)
        .into_iter()
        .map(|it| (it, source::cut_lines(&start, it)))
        .collect();
    let headed = cuts.iter().filter_map(|(separator, rows)| {
        let (at, columns) = headers(rows, options).find(|(at, it)| heads_table(rows, *at, it))?;
        Some((rows[at].line, *separator, columns, rows.get(at + 1)))
    });
    if let Some((line, separator, columns, first)) = headed.min_by_key(|(line, ..)| *line) {
        lines.skip_through(line);
        columns.warn_of_guesses(first, options, &file.at(line), warnings);
        let columns = columns.checked(options, &file.at(line))?;
        return Ok(Log::Table(Delimited { lines, separator, width: columns.width }, columns));
    }

    let table = cuts
        .iter()
        .find_map(|(separator, rows)| Some((*separator, table_body(&start, *separator, rows)?)));
    // A flag that asks for a later column than the first says that it is a table.
    let by_number = options.query_column.as_deref().map(position);
    let table = table.or_else(|| {
        let query = by_number.flatten().filter(|at| *at > 0)?;
        cuts.iter().find_map(|(separator, rows)| {
            Some((*separator, rows.first().filter(|it| it.width() > query)?))
        })
    });
    match (by_number, table, numbering(&start)) {
        (Some(Some(query)), Some((separator, first)), _) if query < first.width() => {
            let (width, what) = (
                first.width(),
                "taken for the first query (give --query-column a name if it is a header)",
            );
            warnings.note(what, &file.at(first.line), first.cell(query));
            lines.skip_through(first.line - 1);
            let columns = Columns::at(query, width, options).checked(options, &file)?;
            Ok(Log::Table(Delimited { lines, separator, width }, columns))
        }
        (None | Some(Some(1)), _, Some((mark, first))) if table.is_none() => {
            let what = "the lines are numbered, and are read without their numbers (or pass --whole-lines)";
            warnings.note(what, &file.at(start[0].0), first);
            Ok(Log::Lines(lines, Some(mark)))
        }
        (None, Some((_, first)), _) => Err(file.at(first.line).error(format!(
            "the table has no query column; {ADVICE}, or --whole-lines if each line is a query"
        ))),
        _ => one_column(lines, &start, options, warnings),
    }
}

/// Lines that are queries, perhaps under a header.
fn one_column(
    mut lines: Box<Lines>,
    start: &[Line],
    options: &LogOptions,
    warnings: &mut Warnings,
) -> Result<Log, Error> {
    let file = lines.file.clone();
    let header = source::cut_lines(start, '\0').into_iter().next().unwrap_or_default();
    let columns = Columns::of(&header, options).filter(|it| it.naming == Naming::Sure);
    if let Some(mut columns) = columns.map(|it| it.checked(options, &file)).transpose()? {
        warnings.note("taken for a header, not a query", &file.at(header.line), header.cell(0));
        lines.skip_through(header.line);
        // With one column nothing separates cells, but quotes may still enclose them.
        columns.width = usize::MAX;
        return Ok(Log::Table(Delimited { lines, separator: '\0', width: 1 }, columns));
    }
    match options.query_column.as_deref() {
        Some(flag) if position(flag) != Some(0) => Err(no_such_column(&file, flag)),
        _ => Columns::at(0, 1, options).checked(options, &file).map(|_| Log::Lines(lines, None)),
    }
}

pub(super) fn no_such_column(file: &Place, flag: &str) -> Error {
    file.error(format!("there is no column {} for --query-column", quoted(flag)))
}

/// The sheet with the surest query column.
pub(super) fn in_sheets(
    file: &Place,
    sheets: Vec<Sheet>,
    options: &LogOptions,
    warnings: &mut Warnings,
) -> Result<(Place, Log), Error> {
    let with_header = sheets.into_iter().filter(|sheet| !sheet.hidden).filter_map(|mut sheet| {
        let by_number = options.query_column.as_deref().and_then(position);
        let width = sheet.rows.iter().map(Row::width).max()?;
        let headed = headers(&sheet.rows, options).next().map(|(at, columns)| (at + 1, columns));
        let (first, columns) = headed.or_else(|| {
            Some((0, Columns::at(by_number.filter(|at| *at < width)?, width, options)))
        })?;
        sheet.rows.drain(..first);
        Some((sheet, columns))
    });
    let mut found: Vec<_> = with_header.collect();
    found.sort_by_key(|(sheet, columns)| (columns.naming, sheet.rows.is_empty()));
    let mut found = found.into_iter();
    let Some((sheet, columns)) = found.next() else {
        let lacks =
            || file.error(format!("no sheet has a query column, such as Search term; {ADVICE}"));
        return Err(options
            .query_column
            .as_deref()
            .map_or_else(lacks, |flag| no_such_column(file, flag)));
    };
    for (other, _) in
        found.filter(|(other, its)| its.naming == columns.naming && !other.rows.is_empty())
    {
        warnings.note(
            "sheets of queries that are not read, as only the first is",
            file,
            &other.name,
        );
    }
    let columns = columns.checked(options, &sheet.place)?;
    columns.warn_of_guesses(sheet.rows.first(), options, &sheet.place, warnings);
    Ok((sheet.place, Log::Sheet(sheet.rows.into_iter(), columns)))
}

/// The first rows that name a query column, each with its position.
fn headers(rows: &[Row], options: &LogOptions) -> impl Iterator<Item = (usize, Columns)> {
    rows.iter().take(HEADER_DEPTH).enumerate().filter_map(|(at, row)| {
        let is_first = || rows[..at].iter().all(|title| filled(title) < filled(row).min(3));
        Some((
            at,
            Columns::of(row, options).filter(|it| it.naming < Naming::Weakest || is_first())?,
        ))
    })
}

fn filled(row: &Row) -> usize {
    row.cells().filter(|cell| !cell.is_empty()).count()
}

/// Whether a row is a header, and not a query such as `query, sql`.
fn heads_table(rows: &[Row], at: usize, columns: &Columns) -> bool {
    const MOST_TITLES: usize = 4;
    let below = &rows[at + 1..];
    let full = below.iter().filter(|row| row.width() >= columns.width).count();
    let fits = full * 2 >= below.len() && (full > 0 || at <= MOST_TITLES);
    columns.width > 1 && (fits || at == 0 && columns.has_time())
}

/// People put a space after a comma, unless it is in a number such as `1,000`. Programs seldom do.
fn is_prose(text: &str, separator: char) -> bool {
    let cells: Vec<_> = text.split(separator).collect();
    let is_in_number = |before: &str, after: &str| {
        before.contains(' ')
            && before.ends_with(|c: char| c.is_ascii_digit())
            && after.bytes().take_while(u8::is_ascii_digit).count() == 3
    };
    cells.windows(2).all(|pair| pair[1].starts_with(' ') || is_in_number(pair[0], pair[1]))
        && !cells.iter().any(|cell| When::read(cell).is_ok())
}

/// The first row after any titles, if the lines are a table with this separator.
fn table_body<'a>(start: &[Line], separator: char, rows: &'a [Row]) -> Option<&'a Row> {
    let width_of = |row: &Row| if filled(row) > 1 { row.width() } else { 0 };
    let count = |width| rows.iter().filter(|row| row.width() == width).count();
    let width =
        rows.iter().map(width_of).filter(|it| *it > 1).max_by_key(|it| (count(*it), *it))?;
    let first = rows.iter().position(|row| width_of(row) == width)?;
    let (body, full) = (rows.len() - first, count(width));
    let is_table = match separator {
        // Nobody types a tab into a search box.
        '\t' => {
            2 * rows.iter().filter(|row| filled(row) > 1).count() >= rows.len()
                || full == body && width > 2
        }
        _ => {
            let mut texts = start.iter().filter(|it| it.0 >= rows[first].line).flat_map(|it| &it.1);
            let is_prose = texts.all(|text| is_prose(text, separator));
            let least = if is_prose { 3 } else { 2 };
            width >= least && full >= least && 5 * full >= 4 * body && (full > first || width > 2)
        }
    };
    (is_table && full > 1).then(|| &rows[first])
}

/// A line's leading number, the mark after it, and the rest.
pub(super) fn numbered(text: &str) -> Option<(u64, char, &str)> {
    let text = text.trim_start();
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let mark = rest.chars().next().filter(|mark| ":.)".contains(*mark))?;
    // 3.5 is a number, and no first line.
    (mark != '.' || rest[1..].starts_with(' ')).then_some((number.parse().ok()?, mark, &rest[1..]))
}

/// The mark after the numbers and the first line, if the lines have rising numbers.
fn numbering(start: &[Line]) -> Option<(char, &str)> {
    let texts: Vec<_> = start.iter().flat_map(|line| line.1.as_deref()).collect();
    let all: Vec<_> = texts.iter().map(|text| numbered(text)).collect::<Option<_>>()?;
    let rises = all.windows(2).all(|pair| pair[0].0 < pair[1].0 && pair[0].1 == pair[1].1);
    // Such as 9:30.
    let are_times =
        all.iter().all(|it| it.0 < 24 && it.2.starts_with(|c: char| c.is_ascii_digit()));
    (all.len() > 1 && rises && !are_times).then(|| (all[0].1, texts[0]))
}
