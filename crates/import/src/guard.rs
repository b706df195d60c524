//! Keeps a spreadsheet from running a cell's text as a formula.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

/// Puts an apostrophe before a text that a spreadsheet would take for a formula, or that
/// reading would otherwise change.
///
/// A text that already looks guarded gets one more, so that reading can always take one off.
pub fn spreadsheet_text(text: &str) -> Cow<'_, str> {
    if needs_guard(text) { format!("'{text}").into() } else { text.into() }
}

/// The text of a guarded cell: the inverse of [`spreadsheet_text`].
pub(crate) fn unguarded(cell: &str) -> Option<&str> {
    cell.strip_prefix('\'').filter(|text| needs_guard(text))
}

/// The text of any other cell: in NFC, with ordinary spaces for no-break ones.
pub(crate) fn composed(cell: &str) -> Cow<'_, str> {
    let spaced = |c| if matches!(c, '\u{A0}' | '\u{202F}') { ' ' } else { c };
    if cell.is_ascii() { cell.into() } else { cell.nfc().map(spaced).collect::<String>().into() }
}

/// Whether a cell is what a spreadsheet leaves of a formula that failed.
pub(crate) fn is_failed_formula(cell: &str) -> bool {
    matches!(
        cell,
        "#NAME?" | "#REF!" | "#VALUE!" | "#DIV/0!" | "#N/A" | "#NUM!" | "#NULL!" | "#ERROR!"
    )
}

fn needs_guard(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(|c: char| c.is_whitespace() || "=+-@＝＋－＠".contains(c))
        || is_failed_formula(text)
        || composed(text) != text
}
