//! How Allot's servers find, reach and trust one another: the cluster file, dialling, listening,
//! TLS and roles. It knows nothing of auctions or budgets.

pub mod access;
pub mod browser;
mod cluster_file;
mod incoming;
pub mod pages;
mod transport;

pub use cluster_file::{BadClusterFile, ClusterFile, check_address};
pub use incoming::incoming;
pub use transport::{Dialer, server};

/// The name under which the gRPC health service says whether a server is ready.
pub const READY_SERVICE: &str = "ready";
