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

/// Cuts each readable line by itself, to look for a header in.
pub(crate) fn cut_lines(start: &[Line], separator: char) -> Vec<Row> {
    let texts = start.iter().filter_map(|(line, text)| Some((*line, text.as_ref().ok()?)));
    texts.map(|(line, text)| cut(line, text, separator, 0).0).collect()
}

impl Delimited {
    fn row(&mut self, line: u64, text: String) -> Result<Row, Error> {
        let (row, open) = cut(line, &text, self.separator, self.width);
        // Programs that write tabs or one column seldom quote, so there a full row stands as it is.
        if !open || ((self.separator == '\t' || self.width == 1) && row.width() == self.width) {
            return Ok(row);
        }
        let mut taken = Vec::new();
        self.continued(line, text, &mut taken).ok_or_else(|| {
            self.lines.put_back(taken);
            let cause = "a quote opens a cell and does not close it; close or remove it";
            self.lines.file.at(line).error(cause)
        })
    }

    /// The row whose quoted cell goes on in the lines that follow.
    fn continued(&mut self, line: u64, mut text: String, taken: &mut Vec<Line>) -> Option<Row> {
        while text.len() < LINE_BYTES && taken.len() < ROW_LINES {
            taken.push(self.lines.next()?);
            let more = taken.last()?.1.as_ref().ok()?;
            text.extend(["\n", more]);
            if closing_quote(more).is_some()
                && let (row, false) = cut(line, &text, self.separator, self.width)
            {
                // A second stray quote closes the first, and leaves whole rows inside one cell.
                let is_whole = |line: &str| line.matches(self.separator).count() + 1 >= self.width;
                return (![text.lines().next()?, more].into_iter().all(is_whole)).then_some(row);
            }
        }
        None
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
