//! A shard's replicated state machine: bidders, bids, budgets, wallets, holds, reports, click
//! rates, frequency counts and request ids.
//!
//! | Module | Holds |
//! | --- | --- |
//! | `state` | the [`Ledger`] and its parts, which know nothing of commands or storage |
//! | `apply` | the commands that change it, one to a file |
//! | `store` | its conversion to and from the keyed records of checkpoints and backups |
//! | `propose` | what only the leader works out, and writes into an entry |
//! | `read` | the answers to an operator's questions |
//!
//! Every replica applies the same entries and must reach the same state. So nothing that
//! [`Ledger::apply`] does reads a clock, a time-zone database or a float, or depends on the order
//! of a hash map. The ledger knows nothing of queries, Raft or disks.
//!
//! Routers race, so every charge is checked here, and it is checked before anything is changed.

mod apply;
mod propose;
mod read;
mod state;
mod store;

pub use crate::state::{
    Account, AccountHandle, Accounts, BidAmount, Bids, BidsChanged, BidsEdit, ChangedBidders,
    Frequency, INTERVAL_SECONDS, Ledger,
};
pub use crate::store::{BadRecord, Change, backup_parts};
