//! What Allot's whole-cluster tests are made of.
//!
//! - [`TestCluster`] is a real cluster in the test's process, with a clock that the test drives.
//! - [`Processes`] runs each replica and router as a process that can be killed.
//! - [`audit`] puts load on any cluster, and checks what the clients saw against its ledgers.
//! - [`measure`] is what the benchmarks share.
//! - [`model`] is the rule, one query at a time.
//! - [`sim`] runs the production logic over a simulated network, disk and clock.

pub mod audit;
mod build;
mod calls;
mod distance;
mod in_process;
pub mod measure;
pub mod model;
mod processes;
pub mod sim;

use std::time::Duration;

pub use build::{
    BidderBuilder, among, bid, bidder, candidate_bid, event, micros, query, time, zone_at_noon,
};
pub use calls::{Calls, winners};
pub use in_process::TestCluster;
pub use processes::{Output, Processes, next_version, run};

/// Waits until a condition gives a value. The limit is only there to end a test that hangs.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let poll = async {
        loop {
            match check().await {
                Some(value) => return value,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    };
    let waited = tokio::time::timeout(Duration::from_secs(90), poll).await;
    waited.unwrap_or_else(|_| panic!("gave up waiting until {what}"))
}
