//! Cuts lines into cells.
//!
//! The `csv` crate accepts any quoting, so a stray quote makes it swallow rows without a word. It
//! also cuts a quoted cell that follows a space, and miscounts lines that end in CR.

use super::lines::{LINE_BYTES, Line, Lines};
use super::{Row, trimmed};
use crate::error::Error;

/// The most lines that one row's quoted cells may run over.
const ROW_LINES: usize = 200;

/// The separators to try: the one that a first line of `sep=;` declares, or else the usual ones.
pub(crate) fn separators(start: &[Line]) -> Vec<char> {
    let first = start.first().and_then(|line| line.1.as_deref().ok()).unwrap_or_default();
    let first = first.trim_start_matches('"');
    let declared = first.strip_prefix("sep=").or(first.strip_prefix("SEP="));
    declared.and_then(|rest| rest.chars().next()).map_or(vec!['\t', ',', ';', '|'], |it| vec![it])
}

/// The rows below a header.
pub(crate) struct Delimited {
    pub lines: Box<Lines>,
    pub separator: char,
    /// How many cells the header has.
    pub width: usize,
}

impl Row {
    /// Cuts one line, in which a quote that does not close is part of the text.
    pub fn cut(line: u64, text: &str, separator: char) -> Self {
        cut(line, text, separator, 0).0
    }
}

impl Delimited {
    fn row(&mut self, line: u64, mut text: String) -> Result<Row, Error> {
        let (mut row, mut open) = cut(line, &text, self.separator, self.width);
        // Programs that write tabs seldom quote, so there a full row is taken as it stands.
        if !open || (self.separator == '\t' && row.width() == self.width) {
            return Ok(row);
        }
        let place = self.lines.file.at(line);
        let stray =
            || place.error("a quote opens a cell and does not close it; close or remove it");
        for joined in 0.. {
            let fits = text.len() < LINE_BYTES && joined < ROW_LINES;
            let more = self.lines.next().filter(|_| fits).ok_or_else(stray)?.1?;
            text.push('\n');
            text.push_str(&more);
            if closing_quote(&more).is_some() {
                (row, open) = cut(line, &text, self.separator, self.width);
                if !open {
                    break;
                }
            }
        }
        // A second stray quote closes the first, and leaves whole rows inside one cell.
        let is_whole = |line: &str| line.matches(self.separator).count() + 1 >= self.width;
        if text.lines().all(is_whole) { Err(stray()) } else { Ok(row) }
    }
}

impl Iterator for Delimited {
    type Item = Result<Row, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let (line, text) = self.lines.next()?;
        Some(text.and_then(|text| self.row(line, text)))
    }
}

/// The cells, and whether one of them opens a quote that the text does not close.
fn cut(line: u64, text: &str, separator: char, width: usize) -> (Row, bool) {
    let mut row = Row::new(line, text.len(), width);
    let (mut rest, mut open) = (Some(text), false);
    let next_cell = |text| match str::split_once(text, separator) {
        Some((cell, rest)) => (cell, Some(rest)),
        None => (text, None),
    };
    while let Some(text) = rest {
        let (mut cell, mut after) = next_cell(text);
        let mut unescaped = None;
        if trimmed(cell).starts_with('"') {
            let inside = text.split_once('"').map_or("", |(_, inside)| inside);
            match closing_quote(inside).map(|end| (end, next_cell(&inside[end + 1..]))) {
                Some((end, (tail, rest))) if trimmed(tail).is_empty() => {
                    (cell, after) = (&inside[..end], rest);
                    unescaped = cell.contains('"').then(|| cell.replace("\"\"", "\""));
                }
                // As in `"best" shoes`: the quotes are part of the text.
                Some((end, _)) if !inside[..end].contains('\n') => {}
                _ => open = true,
            }
        }
        row.push(unescaped.as_deref().unwrap_or(cell), false);
        rest = after;
    }
    (row, open)
}

fn closing_quote(inside: &str) -> Option<usize> {
    let mut from = 0;
    loop {
        let at = from + inside[from..].find('"')?;
        if !inside[at + 1..].starts_with('"') {
            return Some(at);
        }
        from = at + 2;
    }
}
