//! Who wins a query, and at what price.
//!
//! This crate owns money, keyword matching, the policies and the pricings. It knows nothing of
//! clocks, storage or the network, and uses no other crate of Allot.
//!
//! A query flows one way: [`Text`] normalizes it, a [`KeywordIndex`] finds the keywords that match,
//! [`TopOffers`] keeps a shard's best few offers on them, and a [`Market`] merges the shards' lists
//! and runs the auctions in order. The paper's rule is [`psi`] and [`Policy::score`].

mod bidder;
mod market;
mod matching;
mod memory;
mod money;
mod pricing;
mod ranking;

pub use bidder::{BadId, BidderId, Contender, ContenderTerms, Funds, MAX_ID_BYTES, PriceLead};
pub use market::{Auction, Award, ListId, Market, Names, Placed, Prices, Unproven};
pub use matching::{
    CloseVariants, KeywordId, KeywordIndex, KeywordSummary, Language, MatchType, Matches, NameKind,
    SummaryKey, SummaryKeys, Text, folded,
};
pub use memory::{PREFETCH_BATCH, prefetch, widen_hash};
pub use money::{BadAmount, ClickRate, Fraction, Micros};
pub use pricing::{Mismatch, Offer, Pricing, Reserves, Rules, ScoredOffer};
pub use ranking::{Demand, LeftOut, PacingInterval, Policy, Score, TopOffers, Weight, psi};
