//! The ledger as keyed records, which is how checkpoints, snapshots and backups hold it.

mod account;
mod backup;
mod breakdown;
mod checkpoint;
mod contents;
mod convert;
mod key;
mod learning;
mod shift;
mod wallet;

pub use backup::backup_parts;
pub use contents::Contents;
pub use convert::{days_of, zone_day};
pub use key::{Key, RecordKind};
pub use shift::shift;

use crate::state::expiring_map::BadPage;

/// A key with its new value, or with none if the record is gone.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

/// A record cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum BadRecord {
    #[error("a record has a key that this version does not know")]
    Key,
    #[error("a record does not decode: {0}")]
    Value(#[from] prost::DecodeError),
    #[error(transparent)]
    Page(#[from] BadPage),
    #[error("bidder {0:?} has records but no account")]
    Orphan(String),
    #[error("{0} {1:?} exists on two shards")]
    Twice(&'static str, String),
    #[error("the stored settings are not valid here: {0}")]
    Settings(String),
}
