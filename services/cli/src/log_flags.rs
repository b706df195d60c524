//! How the commands read a query log, and what they say when it seems to have been misread.

use std::path::Path;

use allot_import::{Error, LogOptions, Queries};

use crate::output::{self, count};

/// Below this share of queries with an ad, a log may have been misread.
const FEW_FILLED: f64 = 0.02;

#[derive(Clone, clap::Args)]
pub struct LogFlags {
    /// The log's column of queries, by its header, its key in JSON, or its number from 1
    #[arg(long, value_name = "COLUMN")]
    query_column: Option<String>,
    /// The same for its times, or none
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// How its times are written, as for strptime, such as %y%m%d%H%M%S
    #[arg(long, value_name = "FORMAT")]
    time_format: Option<String>,
    /// Take each line for a query, even if the lines look like a table
    #[arg(long, conflicts_with_all = ["query_column", "time_column"])]
    whole_lines: bool,
}

impl LogFlags {
    pub fn options(&self, encoding: &Option<String>) -> LogOptions {
        let Self { query_column, time_column, time_format, whole_lines } = self.clone();
        LogOptions {
            encoding: encoding.clone(),
            query_column,
            time_column,
            time_format,
            whole_lines,
        }
    }
}

/// Opens a command's second log, which need not have the columns that the flags name for its first.
pub fn open_other(path: &Path, options: &LogOptions) -> Result<Queries, Error> {
    let unflagged = LogOptions { encoding: options.encoding.clone(), ..LogOptions::default() };
    Queries::open(path, options).or_else(|error| match path.is_file() {
        true => Queries::open(path, &unflagged).or(Err(error)),
        false => Err(error),
    })
}

/// `example` is one of the queries, as it was read.
pub fn warn_if_few_filled(filled: u64, queries: u64, example: &str) {
    if (filled as f64) < FEW_FILLED * queries as f64 {
        output::warn(format!(
            "only {} of {} queries got an ad. The first was read as {:?}. If that is not a query, \
             pass --query-column; if it is, `allot explain` shows which keywords match it, and why \
             their bidders are out",
            count(filled),
            count(queries),
            format!("{example:.200}"),
        ));
    }
}
