//! Load on a cluster, the history that its clients saw, and the judgement of one by the other.
//!
//! The same code audits the simulator, real processes and containers: it sees a cluster only
//! through a [`ClusterClient`].

mod answers;
mod books;
mod business;
mod check;
mod client;
mod history;
mod load;
mod market;
mod repairs;
mod restored;
mod violation;

pub use check::{Summary, check};
pub use client::{ClusterClient, GrpcClient, WalletCall};
pub use history::{
    Attempt, Books, Creation, Edit, EventReport, History, Ledgers, Loss, Span, Transfer,
};
pub use load::{Intensity, Load};
pub use market::{AuditedBidder, Market};
pub use restored::Restored;
pub use violation::Violation;
