//! What routers and shards must agree on: their messages, which shard owns what, a bidder's terms,
//! the settings, the limits on input, and tokens. It does no I/O, and decides nothing about a query.
//!
//! Generated messages become domain types here. What a request may ask for is in [`AuctionParams`]
//! and [`Filter`], and what an operator may set for a bidder is in [`BidderTerms`].

mod bid_name;
mod columns;
mod context;
mod convert;
mod day;
mod history;
pub mod limits;
mod params;
mod partition;
mod plan;
mod resharding;
mod settings;
mod terms;
mod token;
pub mod version;

pub use bid_name::BidName;
pub use columns::{Charge, CountedPlacement, EncodedRecord, push_sparse};
pub use context::{Candidate, Context, EncodedContext};
pub use convert::{bid_key, keyword_match, match_type, name_of, parse_name, values_of};
pub use day::{BreakdownPage, BudgetDay};
pub use history::{History, QUARTER_SECONDS};
pub use params::{AuctionParams, Filter};
pub use partition::{PARTITIONS, Partition, ShardId, wallet_key};
pub use plan::{WHOLE_PPM, split_plan};
pub use resharding::{MOVE_BYTES, TIMES_APART_SECONDS};
pub use settings::{CONVERSION_SECONDS, Settings};
pub use terms::{
    BidderTerms, DEFAULT_ZONE, FrequencyCap, Schedule, Targeting, TermsUpdate, check_update,
    describe_update,
};
pub use token::{Signer, Token, UserKey};

/// The messages of `proto/allot/cluster/v1`.
#[allow(clippy::large_enum_variant, reason = "generated")]
pub mod pb {
    tonic::include_proto!("allot.cluster.v1");
}
