//! The sheets of a workbook, as rows of text.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{Data, DataRef, Reader, SheetType, SheetVisible, Sheets};

use super::Row;
use crate::error::{Error, Place};

/// In the rows of one sheet, with the empty ones before each row's last.
const MOST_CELLS: u64 = 100_000_000;

/// The cells that hold something, by row and then by column. Both count from 0.
type Cells = BTreeMap<u32, Vec<(u32, Data)>>;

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
        let place = Place::file(&format!("{file}[{}]", sheet.name.escape_debug()));
        let cells = cells(&mut book, &sheet.name).map_err(damaged)?;
        let rows = rows(cells).ok_or_else(|| {
            place.error(format!("the sheet has more than {MOST_CELLS} cells; save it as CSV"))
        })?;
        Ok(Sheet { place, name: sheet.name, hidden: sheet.visible != SheetVisible::Visible, rows })
    };
    sheets.into_iter().map(read).collect()
}

fn cells(book: &mut Sheets<Cursor<&[u8]>>, sheet: &str) -> Result<Cells, calamine::Error> {
    let mut cells = Cells::new();
    let mut add = |(row, column), value| cells.entry(row).or_default().push((column, value));
    // A range has room for every cell between its corners, so one stray cell could cost gigabytes.
    if let Sheets::Xlsx(book) = book {
        let mut reader = book.worksheet_cells_reader(sheet)?;
        while let Some(cell) = reader.next_cell()? {
            if *cell.get_value() != DataRef::Empty {
                add(cell.get_position(), cell.get_value().clone().into());
            }
        }
    } else {
        let range = book.worksheet_range(sheet)?;
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, value) in range.used_cells() {
            add((top + row as u32, left + column as u32), value.clone());
        }
    }
    Ok(cells)
}

/// The rows that are not blank, from the first column that is in use. `None` if they are too large.
fn rows(cells: Cells) -> Option<Vec<Row>> {
    let first = cells.values().flatten().map(|(column, _)| *column).min().unwrap_or(0);
    let width = |own: &[(u32, Data)]| {
        own.iter().map(|(column, _)| u64::from(column - first) + 1).max().unwrap_or(0)
    };
    if cells.values().map(|own| width(own)).sum::<u64>() > MOST_CELLS {
        return None;
    }
    let rows = cells.into_iter().map(|(number, own)| {
        let mut all = vec![&Data::Empty; width(&own) as usize];
        own.iter().for_each(|(column, value)| all[(column - first) as usize] = value);
        row(u64::from(number) + 1, &all)
    });
    Some(rows.filter(|row| !row.is_blank()).collect())
}

fn row(line: u64, cells: &[&Data]) -> Row {
    let mut row = Row::new(line, 0, cells.len());
    for &cell in cells {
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
