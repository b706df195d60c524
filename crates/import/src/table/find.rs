//! Finds the header among titles, and with it the separator or the sheet.

use std::sync::Arc;

use super::header::Unusable;
use super::{Column, Header, Layout, Mapping, Table};
use crate::Decimal;
use crate::cell::split_currency;
use crate::error::{Error, Place};
use crate::source::{self, Delimited, Lines, Row, Sheet};
use crate::warnings::Warnings;

/// How far down a header is looked for, in lines that are not blank.
const HEADER_DEPTH: usize = 100;

pub(super) fn from_text(
    mut lines: Box<Lines>,
    mapping: &Arc<Mapping>,
    warnings: &mut Warnings,
) -> Result<Table, Error> {
    let (file, start) = (lines.file.clone(), lines.peek(HEADER_DEPTH));
    let cut = |separator| source::cut_lines(&start, separator);
    let found = source::separators(&start)
        .into_iter()
        .filter_map(|separator| Some((separator, likeliest_header(&cut(separator), mapping)?)))
        .min_by_key(|(_, header)| rank(header));
    if found.as_ref().is_none_or(|(_, header)| header.unusable().is_some()) {
        start.iter().try_for_each(|(_, text)| text.clone().map(drop))?;
    }
    if matches!(start.first(), Some((_, Ok(text))) if text.starts_with("{\"")) {
        return Err(file.error("the file is JSON, which is not read for bidders; export it as CSV"));
    }
    let (separator, header) = found.ok_or_else(|| empty(&file))?;
    check_header(&file, &header, &cut(separator))?;
    lines.skip_through(header.row.line);
    let mut text = Delimited { lines, separator, width: header.row.width() };
    let rows = text.by_ref().collect::<Result<_, _>>()?;
    if let Some(guess) = text.lines.guess() {
        warnings.guessed(&file, guess);
    }
    Ok(Table { comma_separated: separator == ',', ..Table::new(file, header, rows, mapping) })
}

pub(super) fn from_sheets(
    file: &Place,
    sheets: Vec<Sheet>,
    mapping: &Arc<Mapping>,
    warnings: &mut Warnings,
) -> Result<Vec<Table>, Error> {
    let with_header = |sheet: Sheet| Some((likeliest_header(&sheet.rows, mapping)?, sheet));
    let sheets: Vec<_> = sheets.into_iter().filter_map(with_header).collect();
    let shown = || sheets.iter().filter(|(_, sheet)| !sheet.hidden);
    let (best, sheet) =
        shown().min_by_key(|(header, _)| rank(header)).ok_or_else(|| empty(file))?;
    check_header(&sheet.place, best, &sheet.rows)?;
    // Amazon's workbooks also hold reports, which repeat the keywords.
    let bulk = shown().any(|(it, _)| it.layout == Layout::Amazon && it.unusable().is_none());
    let mut tables = Vec::new();
    for (header, mut sheet) in sheets {
        if !sheet.hidden
            && header.unusable().is_none()
            && (!bulk || header.layout == Layout::Amazon)
        {
            check_header(&sheet.place, &header, &sheet.rows)?;
            sheet.rows.retain(|row| row.line > header.row.line);
            tables.push(Table::new(sheet.place, header, sheet.rows, mapping));
        } else if sheet.rows.len() > 1 {
            warnings.note("sheets not read, being hidden or not of bids", file, &sheet.name);
        }
    }
    Ok(tables)
}

fn likeliest_header(rows: &[Row], mapping: &Mapping) -> Option<Header> {
    rows.iter().take(HEADER_DEPTH).map(|row| Header::new(row, mapping)).min_by_key(rank)
}

/// The first whole header comes first, and failing that the row that is most like one.
fn rank(header: &Header) -> (usize, u64) {
    (header.unusable().map_or(0, |_| usize::MAX - header.known()), header.row.line)
}

fn check_header(file: &Place, header: &Header, rows: &[Row]) -> Result<(), Error> {
    let place = file.at(header.row.line);
    match header.unusable() {
        Some(Unusable::OtherKind(cause)) => return Err(place.error(cause)),
        Some(Unusable::Lacks(cause)) => {
            return Err(place.error(format!(
                "{cause}; name the columns bidder,keyword,bid,daily_budget, or map your own with \
                 --column HEADER=COLUMN. Exports of Google, Microsoft, Amazon and Apple are read if \
                 their headers are in English"
            )));
        }
        None => {}
    }
    header.check().map_err(|cause| place.error(cause))?;
    // What is above the header passes for a title, but sorting a sheet puts bids there.
    let is_bid = |row: &&Row| {
        let cell = |column| header.place(column).map_or("", |at| row.cell(at));
        let bid = split_currency(cell(Column::Bid)).0;
        !cell(Column::Bidder).is_empty()
            && !cell(Column::Keyword).is_empty()
            && crate::cell::amount(bid, None, || Some(Decimal::Point)).is_ok()
    };
    match rows.iter().take_while(|row| row.line < place.line).find(is_bid) {
        Some(row) => {
            Err(file.at(row.line).error("a bid stands above the header; move the header up"))
        }
        None => Ok(()),
    }
}

fn empty(file: &Place) -> Error {
    file.error("the file is empty; it needs a header such as bidder,keyword,bid,daily_budget")
}
