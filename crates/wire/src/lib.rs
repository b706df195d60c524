//! What routers and shards must agree on: their messages, which shard owns what, the settings,
//! the limits on input, tokens, and how to reach and know one another. It decides nothing about a query.

pub mod access;
mod allotment;
pub mod backup;
mod clock;
mod cluster_file;
mod columns;
mod convert;
mod day;
mod incoming;
pub mod limits;
mod net;
mod params;
mod partition;
mod settings;
mod throttle;
mod token;
pub mod version;

pub use allotment::{WHOLE_PPM, deal_plan};
pub use clock::Clock;
pub use cluster_file::{BadClusterFile, ClusterFile, check_address};
pub use columns::{Charge, Decision, push_sparse};
pub use convert::{match_type, name_of, parse_name};
pub use day::BudgetDay;
pub use incoming::incoming;
pub use net::{Dialer, server};
pub use params::{AuctionParams, Filter};
pub use partition::{PARTITIONS, Partition, ShardId};
pub use settings::Settings;
pub use throttle::Throttle;
pub use token::{Signer, Token};

/// The messages of `proto/allot/cluster/v1`.
#[allow(clippy::large_enum_variant, reason = "generated")]
pub mod pb {
    tonic::include_proto!("allot.cluster.v1");
}
