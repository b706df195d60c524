//! What the user settles where a file is silent or ambiguous. Messages name these as the command
//! line spells them.

use allot_api::v1::Billing;
use allot_auction::{ClickRate, Micros};

/// The mark between an amount's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decimal {
    Point,
    Comma,
}

/// How to read bidder files.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// A WHATWG label such as `windows-1250`. A byte-order mark overrides it.
    pub encoding: Option<String>,
    pub decimal: Option<Decimal>,
    /// Overrides the file and the layout's default.
    pub billing: Option<Billing>,
    /// For new bidders whose files give no daily budget.
    pub default_budget: Option<Micros>,
    /// For bidders whose files name no zone.
    pub time_zone: Option<String>,
    /// For bids that have no rate in the files.
    pub click_rate: Option<ClickRate>,
    /// Headers, each with the column to read it as, or `ignore`.
    pub columns: Vec<(String, String)>,
    /// Words for a status, match type or the like, each with the word to read it as.
    pub values: Vec<(String, String)>,
}

/// How to read a query log. A column is given by its name, or by its number from 1.
#[derive(Clone, Debug, Default)]
pub struct LogOptions {
    pub encoding: Option<String>,
    pub query_column: Option<String>,
    /// `none` reads no times.
    pub time_column: Option<String>,
    /// As `strptime` has it.
    pub time_format: Option<String>,
    /// Each line is a query, even if the lines look like a table.
    pub whole_lines: bool,
}
