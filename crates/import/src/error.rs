//! Where in a file something is, and why a file is refused.

use std::fmt;
use std::sync::Arc;

/// A line of a file, or a row of a sheet. Line 0 stands for the whole file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    file: Arc<str>,
    pub line: u64,
}

impl Place {
    pub fn file(name: &str) -> Self {
        Self { file: name.into(), line: 0 }
    }

    pub fn at(&self, line: u64) -> Self {
        Self { file: self.file.clone(), line }
    }

    pub fn error(&self, cause: impl Into<String>) -> Error {
        Error { place: self.clone(), cause: cause.into() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => f.write_str(&self.file),
            line => write!(f, "{}:{line}", self.file),
        }
    }
}

/// Why a file, or a line of a query log, is refused: `file:line: cause; what to do`.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct Error {
    place: Place,
    cause: String,
}

/// A user's text for a message: escaped, and cut short if it is long.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
