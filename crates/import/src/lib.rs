//! The files that people bring: bidder tables, ad platforms' exports and query logs.
//!
//! This crate owns encodings, separators, the spelling of headers, amounts and dates, and the
//! layouts of exports. It knows nothing of a running cluster: it turns files into messages that
//! the cluster will accept, or into an [`Error`] that names the line and the cause.

mod error;
mod export;
mod guard;
mod options;
mod plain;
mod queries;
mod rate;
mod time;

pub use error::Error;
pub use export::write_bidders;
pub use guard::spreadsheet_text;
pub use options::{Decimal, Options};
pub use plain::read_bidders;
pub use queries::{Queries, Query};
pub use rate::parse_click_rate;
pub use time::parse_time;

/// What a set of bidder files holds.
#[derive(Clone, Debug, Default)]
pub struct Import {
    /// In the order of first mention. Each has a daily budget and a list of bids.
    pub bidders: Vec<allot_api::v1::BidderUpdate>,
    /// Rows with something that was not imported. The warnings name them.
    pub skipped_rows: usize,
    pub warnings: Vec<String>,
}
