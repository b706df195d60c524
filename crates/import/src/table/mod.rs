//! Finds the tables of bidders in a file, and the rows in them that hold data.

mod header;
mod record;
mod totals;

use std::cell::OnceCell;
use std::path::Path;

pub(crate) use header::{Column, Header, Layout};
pub(crate) use record::Record;

use crate::cell::{decimal_shown, narrow, split_currency};
use crate::error::{Error, Place, quoted};
use crate::source::{self, Delimited, Lines, Row, Sheet, Source};
use crate::warnings::Warnings;
use crate::{Decimal, Options};

/// How far down a header is looked for, in lines that are not blank.
const HEADER_DEPTH: usize = 100;
const AMOUNTS: [Column; 4] =
    [Column::Bid, Column::Budget, Column::LifetimeBudget, Column::GroupBid];

pub(crate) struct Table {
    pub place: Place,
    pub header: Header,
    rows: Vec<Row>,
    comma_separated: bool,
    forced_decimal: Option<Decimal>,
    shown_decimals: OnceCell<[bool; 2]>,
}

/// The table in a text file, or those on a workbook's sheets.
pub(crate) fn read(
    path: &Path,
    options: &Options,
    warnings: &mut Warnings,
) -> Result<Vec<Table>, Error> {
    let mut tables = match source::open(path, options.encoding.as_deref())? {
        (_, Source::Text(lines)) => vec![from_text(lines, warnings)?],
        (file, Source::Workbook(sheets)) => from_sheets(&file, sheets, warnings)?,
    };
    for table in &mut tables {
        table.forced_decimal = options.decimal;
        table.keep_data()?;
        table.warn_of_unread(warnings);
    }
    Ok(tables)
}

fn from_text(mut lines: Box<Lines>, warnings: &mut Warnings) -> Result<Table, Error> {
    let (file, start) = (lines.file.clone(), lines.peek(HEADER_DEPTH));
    let cut = |separator| {
        let texts = start.iter().filter_map(|(line, text)| Some((*line, text.as_ref().ok()?)));
        texts.map(|(line, text)| Row::cut(line, text, separator)).collect::<Vec<_>>()
    };
    let found = source::separators(&start)
        .into_iter()
        .filter_map(|separator| Some((separator, likeliest_header(&cut(separator))?)))
        .min_by_key(|(_, header)| rank(header));
    if found.as_ref().is_none_or(|(_, header)| header.lacks().is_some()) {
        start.iter().try_for_each(|(_, text)| text.clone().map(drop))?;
    }
    let (separator, header) = found.ok_or_else(|| empty(&file))?;
    check_header(&file, &header, &cut(separator))?;
    lines.skip_through(header.row.line);
    let mut text = Delimited { lines, separator, width: header.row.width() };
    let rows = text.by_ref().collect::<Result<_, _>>()?;
    if let Some(guess) = text.lines.guess() {
        warnings.guessed(&file, guess);
    }
    Ok(Table { comma_separated: separator == ',', ..Table::new(file, header, rows) })
}

fn from_sheets(
    file: &Place,
    sheets: Vec<Sheet>,
    warnings: &mut Warnings,
) -> Result<Vec<Table>, Error> {
    let with_header = |sheet: Sheet| Some((likeliest_header(&sheet.rows)?, sheet));
    let sheets: Vec<_> = sheets.into_iter().filter_map(with_header).collect();
    let shown = || sheets.iter().filter(|(_, sheet)| !sheet.hidden);
    let (best, sheet) =
        shown().min_by_key(|(header, _)| rank(header)).ok_or_else(|| empty(file))?;
    check_header(&sheet.place, best, &sheet.rows)?;
    // Amazon's workbooks also hold reports, which repeat the keywords.
    let bulk = shown().any(|(it, _)| it.layout == Layout::Amazon && it.lacks().is_none());
    let mut tables = Vec::new();
    for (header, mut sheet) in sheets {
        if !sheet.hidden && header.lacks().is_none() && (!bulk || header.layout == Layout::Amazon) {
            check_header(&sheet.place, &header, &sheet.rows)?;
            sheet.rows.retain(|row| row.line > header.row.line);
            tables.push(Table::new(sheet.place, header, sheet.rows));
        } else if sheet.rows.len() > 1 {
            warnings.note("sheets not read, being hidden or not of bids", file, &sheet.name);
        }
    }
    Ok(tables)
}

fn likeliest_header(rows: &[Row]) -> Option<Header> {
    rows.iter().take(HEADER_DEPTH).map(Header::new).min_by_key(rank)
}

/// The first whole header comes first, and failing that the row that is most like one.
fn rank(header: &Header) -> (usize, u64) {
    (header.lacks().map_or(0, |_| usize::MAX - header.known()), header.row.line)
}

fn check_header(file: &Place, header: &Header, rows: &[Row]) -> Result<(), Error> {
    let place = file.at(header.row.line);
    if let Some(column) = header.lacks() {
        let cause = match header.known() {
            0 => "there is no header".into(),
            _ => format!("the header has no {column} column"),
        };
        return Err(
            place.error(format!("{cause}; name the columns bidder,keyword,bid,daily_budget"))
        );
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

impl Table {
    fn new(place: Place, header: Header, rows: Vec<Row>) -> Self {
        let shown_decimals = OnceCell::new();
        Self { place, header, rows, comma_separated: false, forced_decimal: None, shown_decimals }
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        self.rows.iter().map(|row| Record::new(self, row))
    }

    fn keep_data(&mut self) -> Result<(), Error> {
        // A table copied from a chat or a README brings its code fence.
        let is_fence = |row: &Row| row.width() == 1 && row.cell(0) == "```";
        self.rows
            .retain(|row| !row.is_blank() && !is_fence(row) && !self.header.is_repeated_by(row));
        let mut totals = totals::find(self).into_iter().peekable();
        self.rows.retain(|row| totals.next_if_eq(&row.line).is_none());
        self.rows.iter().try_for_each(|row| self.check_width(row))
    }

    /// An amount with an unquoted comma falls in two, and pushes the cells after it to the right.
    fn check_width(&self, row: &Row) -> Result<(), Error> {
        let width = self.header.row.width();
        if row.width() <= width {
            return Ok(());
        }
        let is_split = |at: usize| {
            row.cell(at).ends_with(|c: char| c.is_ascii_digit())
                && decimal_shown(split_currency(&format!("{},0", row.cell(at))).0).is_some()
                && row.cell(at + 1).starts_with(|c: char| c.is_ascii_digit())
        };
        let mut amounts = AMOUNTS.iter().filter_map(|column| self.header.place(*column));
        let advice = match amounts.find(|at| self.comma_separated && is_split(*at)) {
            Some(at) => {
                let joined = format!("{},{}", row.cell(at), row.cell(at + 1));
                format!("if {} is one amount, put it in quotes", quoted(&joined))
            }
            None if row.cells().skip(width).all(str::is_empty) => return Ok(()),
            None => "quote a cell that contains the separator, or name the column".into(),
        };
        let cause = format!("the row has {} cells and the header {width}; {advice}", row.width());
        Err(self.place.at(row.line).error(cause))
    }

    fn warn_of_unread(&self, warnings: &mut Warnings) {
        let (header, place) = (&self.header, self.place.at(self.header.row.line));
        if self.rows.is_empty() && header.layout != Layout::Amazon {
            warnings.note("no rows below the header", &place, header.name(Column::Bidder));
        }
        let is_filled = |at| self.rows.iter().any(|row| !row.cell(at).is_empty());
        for (at, name) in header.row.cells().enumerate() {
            if header.layout == Layout::Plain
                && !header.is_read(at)
                && (!name.is_empty() || is_filled(at))
            {
                warnings.note("unknown columns, not read", &place, name);
            }
        }
    }

    /// The decimal mark to read `text` by, where it could also be a thousands mark.
    fn usual_decimal(&self, text: &str) -> Option<Decimal> {
        let shown = self.shown_decimals.get_or_init(|| {
            let mut shown = [false; 2];
            for at in AMOUNTS.iter().filter_map(|column| self.header.place(*column)) {
                let typed = self.rows.iter().filter(|row| !row.is_number(at));
                let marks =
                    typed.filter_map(|row| decimal_shown(split_currency(&narrow(row.cell(at))).0));
                marks.for_each(|mark| shown[mark as usize] = true);
            }
            shown
        });
        match (shown[Decimal::Point as usize], shown[Decimal::Comma as usize]) {
            (true, false) => Some(Decimal::Point),
            (false, true) => Some(Decimal::Comma),
            // Where commas separate cells, 1.250 is plain decimal notation.
            (false, false) if self.comma_separated && text.contains('.') => Some(Decimal::Point),
            _ => None,
        }
    }
}
