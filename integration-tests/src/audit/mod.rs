//! Load on a cluster, the history that its clients saw, and the judgement of one by the other.
//!
//! The same code audits the simulator, real processes and containers: it sees a cluster only
//! through a [`Front`].

mod front;
mod history;
mod judge;
mod load;
mod market;

pub use front::{Front, GrpcFront};
pub use history::{Attempt, Edit, EventReport, History, Ledgers, Span};
pub use judge::{Summary, Violation, judge};
pub use load::{Load, Pace};
pub use market::{Market, Seller};
