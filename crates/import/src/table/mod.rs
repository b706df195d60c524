//! The tables of bidders in a file, and the rows in them that hold data.

mod column;
mod find;
mod header;
mod mapping;
mod record;
mod totals;
mod unread;

use std::cell::OnceCell;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use column::Column;
pub(crate) use header::{Header, Layout};
use mapping::Mapping;
pub(crate) use record::Record;
pub(crate) use totals::is_total_label;
pub(crate) use unread::Doubt;
use unread::Unread;

use crate::cell::{decimal_shown, key, narrow, split_currency};
use crate::error::{Error, Place, quoted};
use crate::source::{self, Row, Source};
use crate::warnings::Warnings;
use crate::{Decimal, Options};

const AMOUNTS: [Column; 4] =
    [Column::Bid, Column::Budget, Column::LifetimeBudget, Column::GroupBid];

pub(crate) struct Table {
    pub place: Place,
    pub header: Header,
    rows: Vec<Row>,
    mapping: Arc<Mapping>,
    unread: Vec<Unread>,
    comma_separated: bool,
    forced_decimal: Option<Decimal>,
    shown_decimals: OnceCell<[bool; 2]>,
}

/// The table in each text file, and those on each workbook's sheets.
pub(crate) fn read(
    paths: &[PathBuf],
    options: &Options,
    warnings: &mut Warnings,
) -> Result<Vec<Table>, Error> {
    let (mut tables, mapping) = (Vec::new(), Arc::new(Mapping::new(options)?));
    for path in paths {
        match source::open(path, options.encoding.as_deref())? {
            (_, Source::Text(lines)) => tables.push(find::from_text(lines, &mapping, warnings)?),
            (file, Source::Workbook(sheets)) => {
                tables.extend(find::from_sheets(&file, sheets, &mapping, warnings)?)
            }
        }
    }
    let is_header = |name: &str| {
        let mut headers = tables.iter().flat_map(|table| table.header.row.cells());
        headers.any(|header| key(header).starts_with(&key(name)))
    };
    if let Some((name, _)) = options.columns.iter().find(|(name, _)| !is_header(name)) {
        return Err(Place::file("--column").error(format!("no file has a header {}", quoted(name))));
    }
    totals::remove(&mut tables);
    for table in &mut tables {
        table.forced_decimal = options.decimal;
        table.keep_data()?;
        table.warn_of_unread(warnings);
    }
    Ok(tables)
}

impl Table {
    fn new(place: Place, header: Header, rows: Vec<Row>, mapping: &Arc<Mapping>) -> Self {
        let (mapping, unread, shown_decimals) =
            (Arc::clone(mapping), header.unread(), OnceCell::new());
        Self {
            place,
            header,
            rows,
            mapping,
            unread,
            comma_separated: false,
            forced_decimal: None,
            shown_decimals,
        }
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        self.rows.iter().map(|row| Record::new(self, row))
    }

    fn keep_data(&mut self) -> Result<(), Error> {
        self.rows
            .retain(|row| !row.is_blank() && !row.is_fence() && !self.header.is_repeated_by(row));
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
