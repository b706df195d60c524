//! Load on a cluster, the history that its clients saw, and the judgement of one by the other.
//!
//! The same code audits the simulator, real processes and containers: it sees a cluster only
//! through a [`ClusterClient`].

mod books;
mod business;
mod check;
mod client;
mod history;
mod load;
mod market;

pub use check::{Summary, Violation, check};
pub use client::{ClusterClient, GrpcClient, WalletCall};
pub use history::{Attempt, Books, Edit, EventReport, History, Ledgers, Span, Transfer};
pub use load::{Intensity, Load};
pub use market::{AuditedBidder, Market};
