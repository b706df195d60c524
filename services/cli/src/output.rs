//! What commands print: results on standard output, and progress and warnings on standard error.

use std::fmt::Display;
use std::io::Write;

use allot_api::v1::Exclusion;
pub use allot_text::{count, exclusion, money, plain_money, quantity, signed_money, time};
use anyhow::Result;
use comfy_table::{CellAlignment, presets};
use indicatif::{ProgressBar, ProgressStyle};

/// Unlike `println!`, this does not panic when a pipe closes.
pub fn line(text: impl Display) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

pub fn json(value: impl Into<serde_json::Value>) -> Result<()> {
    line(format_args!("{:#}", value.into()))
}

pub fn warn(text: impl Display) {
    writeln!(std::io::stderr(), "warning: {text}").ok();
}

/// A heading that starts with `>` is of a column of numbers, which is set to the right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    table_of(&headings, rows.into_iter().map(Vec::from))
}

/// The same, for columns that are chosen as the command runs.
pub fn table_of(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = comfy_table::Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(headings.iter().map(|it| it.trim_start_matches('>')));
    table.add_rows(
        rows.into_iter().map(|row| Vec::from_iter(row.iter().map(|cell| printable(cell)))),
    );
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// Prints CSV. Users' text must have been [guarded](allot_import::spreadsheet_text).
pub fn csv(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    csv.write_record(headings)?;
    rows.into_iter().try_for_each(|row| csv.write_record(row))?;
    line(String::from_utf8(csv.into_inner()?)?.trim_end_matches('\n'))
}

/// Names and values, one pair to a line.
pub fn fields<'a>(pairs: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let pairs: Vec<_> = pairs.into_iter().collect();
    let width = pairs.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let lines = pairs.iter().map(|(name, value)| format!("{name:width$}  {}", printable(value)));
    lines.collect::<Vec<_>>().join("\n")
}

/// Keeps users' text from driving the terminal.
pub fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// Parts per million as a fraction, unless they are 0, which stands for none.
pub fn rate(ppm: u32) -> Option<f64> {
    (ppm > 0).then(|| f64::from(ppm) / 1e6)
}

/// The same for programs: a name, or null.
pub fn exclusion_name(reason: Exclusion) -> Option<String> {
    exclusion(reason).map(|_| allot_protocol::name_of(reason))
}

/// Drawn only on a terminal.
pub fn progress(unit: &'static str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => {
            (ProgressBar::new(total), "{bar:30} {human_pos} of {human_len} {msg}, {eta} left")
        }
        None => (ProgressBar::no_length(), "{spinner} {human_pos} {msg}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    bar.with_style(style).with_message(unit).with_finish(indicatif::ProgressFinish::AndClear)
}
