//! One replica of a shard: a ledger, replicated by Raft, that answers routers.
//!
//! [`Node`] joins the ledger to the replica and does no I/O of its own. [`serve`] runs it on one
//! thread, with a real folder, clock and network.

mod node;
mod peers;
mod read_queue;
mod routers;
mod serve;
mod service;
mod state_machine;
mod status;
mod waiting;
mod worker;

pub use allot_replica::Config as RaftConfig;
pub use node::{Effect, Node};
pub use serve::{Config, Error, serve, stored_shard};
