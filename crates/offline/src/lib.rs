//! What can be worked out with no cluster: what a policy would earn on a log, the best that
//! hindsight could do, the plan for an expected day, and the paper's instances.
//!
//! A simulation drives the production ledger and auction, so it has no rule of its own. This crate
//! knows nothing of files, clocks or the network.

mod billing;
mod forecast;
mod hindsight;
mod instances;
mod local_ledger;
mod log;
pub mod lp;
mod optimum;
mod run;
mod scenario;

pub use forecast::{Forecast, Plan};
pub use hindsight::Hindsight;
pub use instances::{Instance, Size};
pub use log::Log;
pub use run::{Run, Sample};
pub use scenario::{Clicks, Scenario};

/// Why there is no result.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there are no queries")]
    NoQueries,
    #[error("query {0} has no time, but others have; give every query a time, or none")]
    MissingTime(usize),
    #[error("query {0} has a time outside the years 1970 to 9000")]
    TimeOutOfRange(usize),
    /// What a cluster would refuse too.
    #[error("{0}")]
    Refused(String),
}
