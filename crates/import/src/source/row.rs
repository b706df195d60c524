//! A row of trimmed cells, from a text or from a sheet.

#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    /// The line it starts on.
    pub line: u64,
    text: String,
    cells: Vec<Span>,
}

#[derive(Clone, Copy, Debug)]
struct Span {
    end: u32,
    number: bool,
}

impl Row {
    pub(super) fn new(line: u64, bytes: usize, cells: usize) -> Self {
        Self { line, text: String::with_capacity(bytes), cells: Vec::with_capacity(cells) }
    }

    pub fn of(line: u64, cells: impl Iterator<Item = String>) -> Self {
        let mut row = Self { line, ..Self::default() };
        cells.for_each(|cell| row.push(&cell, false));
        row
    }

    pub(super) fn push(&mut self, text: &str, number: bool) {
        self.text.push_str(trimmed(text));
        self.cells.push(Span { end: self.text.len() as u32, number });
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    /// Empty beyond the end of the row.
    pub fn cell(&self, at: usize) -> &str {
        let Some(cell) = self.cells.get(at) else { return "" };
        let start = at.checked_sub(1).map_or(0, |before| self.cells[before].end);
        self.text.get(start as usize..cell.end as usize).unwrap_or_default()
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.width()).map(|at| self.cell(at))
    }

    /// Whether a sheet stored the cell as a number, so that its point is surely a decimal point.
    pub fn is_number(&self, at: usize) -> bool {
        self.cells.get(at).is_some_and(|cell| cell.number)
    }

    /// A table copied from a chat or a README brings its code fence.
    pub fn is_fence(&self) -> bool {
        self.width() == 1 && self.cell(0) == "```"
    }

    pub fn is_blank(&self) -> bool {
        self.text.is_empty()
    }
}

/// Also takes off what cannot be seen: padding, and the byte-order marks of joined files.
pub(crate) fn trimmed(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\0' | '\u{1A}' | '\u{200B}' | '\u{FEFF}')
    })
}
