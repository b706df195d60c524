//! The sheets of a workbook, as rows of text.

use std::io::Cursor;

use calamine::{Data, Reader, SheetType, SheetVisible};

use super::Row;
use crate::error::{Error, Place};

pub(crate) struct Sheet {
    pub name: String,
    /// Such as `bids.xlsx[Sheet1]`.
    pub place: Place,
    pub hidden: bool,
    /// Without the blank ones.
    pub rows: Vec<Row>,
}

pub(super) fn sheets(bytes: &[u8], file: &Place) -> Result<Vec<Sheet>, Error> {
    let damaged = |cause: calamine::Error| {
        let cause = cause.to_string();
        file.error(format!(
            "cannot be read as a workbook ({}); unpack it if it is an archive, or save it again \
             as xlsx or CSV with no password",
            cause.escape_debug()
        ))
    };
    let mut book = calamine::open_workbook_auto_from_rs(Cursor::new(bytes)).map_err(damaged)?;
    let mut sheets = book.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    let read = |sheet: calamine::Sheet| {
        let range = book.worksheet_range(&sheet.name).map_err(damaged)?;
        let first = range.start().map_or(0, |(row, _)| u64::from(row)) + 1;
        let rows = (first..).zip(range.rows()).map(|(line, cells)| row(line, cells));
        Ok(Sheet {
            place: Place::file(&format!("{file}[{}]", sheet.name.escape_debug())),
            name: sheet.name,
            hidden: sheet.visible != SheetVisible::Visible,
            rows: rows.filter(|row| !row.is_blank()).collect(),
        })
    };
    sheets.into_iter().map(read).collect()
}

fn row(line: u64, cells: &[Data]) -> Row {
    let width = cells.iter().rposition(|cell| *cell != Data::Empty).map_or(0, |last| last + 1);
    let mut row = Row::new(line, 0, width);
    for cell in &cells[..width] {
        match cell {
            Data::Empty => row.push("", false),
            Data::String(text) => row.push(text, false),
            Data::Int(_) | Data::Float(_) => row.push(&cell.to_string(), true),
            // Excel's calendar ends with the year 9999.
            Data::DateTime(time) if time.is_datetime() && (0.0..3e6).contains(&time.as_f64()) => {
                let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
                let date = format!("{year:04}-{month:02}-{day:02}");
                let clock = format!("{hour:02}:{minute:02}:{second:02}");
                match clock.as_str() {
                    _ if time.as_f64() < 1.0 => row.push(&clock, false),
                    "00:00:00" => row.push(&date, false),
                    _ => row.push(&format!("{date} {clock}"), false),
                }
            }
            // A bid that a spreadsheet took for a date must not come back as its serial number.
            Data::DateTime(_) => row.push("#VALUE!", false),
            other => row.push(&other.to_string(), false),
        }
    }
    row
}
