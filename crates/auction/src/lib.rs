//! Who wins a query, and at what price.
//!
//! This crate owns money, keyword matching, the policies and the pricings. It knows nothing of
//! shards, clocks, storage or the network, and uses no other crate of Allot.
//!
//! A query flows one way: [`Text`] normalizes it, a [`KeywordIndex`] finds the bids on it,
//! a [`Sieve`] keeps each shard's best few, and a [`Market`] merges those lists and runs
//! the auctions in order. The paper's rule is [`psi`] and [`Policy::score`].

mod bidder;
mod descent;
mod index;
mod market;
mod money;
mod podium;
mod policy;
mod pricing;
mod ranking;
mod shortlist;
mod sieve;
mod text;
mod trie;
mod weight;

pub use bidder::{BadId, BidderId, Contender, MAX_ID_BYTES, Purse};
pub use index::{KeywordIndex, MatchType};
pub use market::{Auction, Award, Market, Outcome};
pub use money::{BadAmount, ClickRate, Micros};
pub use policy::{Policy, Score, psi};
pub use pricing::{Entrant, Mismatch, Offer, Pricing, Rules};
pub use shortlist::Shortlist;
pub use sieve::{LeftOut, Sieve};
pub use text::Text;
pub use weight::{Weight, Window};
