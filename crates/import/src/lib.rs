//! The files that people bring: bidder tables, ad platforms' exports and query logs.
//!
//! This crate owns encodings, separators, the spelling of headers, amounts and dates, and the
//! layouts of exports. It calls no cluster: it turns files into messages that
//! the cluster will accept, or into an [`Error`] that names the line and the cause.
//!
//! A file flows one way: `source` makes rows of its bytes, `table` finds the header and the rows
//! that hold data, `cell` reads one value, and `bidders` joins the rows of all files. What has two
//! readings is refused, and what is left out is named in a warning.

mod bidders;
mod cell;
mod error;
mod export;
mod guard;
mod options;
mod queries;
mod source;
mod table;
mod warnings;

pub use bidders::{BidderFiles, Import, read_bidders};
pub use cell::{parse_click_rate, parse_time};
pub use error::Error;
pub use export::write_bidders;
pub use guard::spreadsheet_text;
pub use options::{Decimal, LogOptions, Options};
pub use queries::{Queries, Query, parse_candidate, parse_slot_weight};
