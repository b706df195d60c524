//! Between generated messages and the auction's types.

use allot_api::v1;
use allot_auction::MatchType;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::pb;

impl From<pb::command::Kind> for pb::Command {
    fn from(kind: pb::command::Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

/// Never unspecified.
pub fn match_type(bid: &v1::Bid) -> v1::MatchType {
    bid.match_type().max(v1::MatchType::Exact)
}

/// How a bid matches a query, if it has a keyword.
pub fn keyword_match(bid: &v1::Bid) -> Option<MatchType> {
    match bid.match_type() {
        v1::MatchType::Unspecified | v1::MatchType::Exact => Some(MatchType::Exact),
        v1::MatchType::Phrase => Some(MatchType::Phrase),
        v1::MatchType::Broad => Some(MatchType::Broad),
        v1::MatchType::Candidate | v1::MatchType::Label => None,
    }
}

/// What learning and breakdowns know a bid by, among its bidder's. It is stored, and is never 0.
#[inline]
pub fn bid_key(keyword: &str, ad_id: &str) -> u64 {
    xxh3_64_with_seed(keyword.as_bytes(), xxh3_64(ad_id.as_bytes())).max(1)
}

/// An enum value as people write it: `NextBid` is `next-bid`.
pub fn name_of(value: impl std::fmt::Debug) -> String {
    let mut name = String::new();
    for letter in format!("{value:?}").chars() {
        if letter.is_uppercase() && !name.is_empty() {
            name.push('-');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

/// Every value of a generated enum but the unspecified one.
pub fn values_of<T: TryFrom<i32>>() -> impl Iterator<Item = T> {
    (1..).map_while(|number| T::try_from(number).ok())
}

/// The inverse of [`name_of`] for a generated enum. The error lists the names.
pub fn parse_name<T: TryFrom<i32> + Copy + std::fmt::Debug>(text: &str) -> Result<T, String> {
    let values = values_of::<T>;
    let wanted = text.trim().to_lowercase().replace(['_', ' '], "-");
    values().find(|value| name_of(value) == wanted).ok_or_else(|| {
        format!("{text:?} is not one of {}", values().map(name_of).collect::<Vec<_>>().join(", "))
    })
}

impl pb::Rejection {
    pub fn invalid(message: String) -> Self {
        Self { code: tonic::Code::InvalidArgument.into(), message }
    }

    pub fn not_now(message: impl Into<String>) -> Self {
        Self { code: tonic::Code::FailedPrecondition.into(), message: message.into() }
    }

    /// The router is to learn the layout, and ask the owner.
    pub fn moved() -> Self {
        Self {
            code: tonic::Code::Aborted.into(),
            message: "a bidder is moving to another shard".into(),
        }
    }

    /// The code has a fault that this request meets.
    pub fn internal(message: String) -> Self {
        Self { code: tonic::Code::Internal.into(), message }
    }

    pub fn no_bidder(id: &str) -> Self {
        Self { code: tonic::Code::NotFound.into(), message: format!("there is no bidder {id:?}") }
    }

    pub fn no_wallet(id: &str) -> Self {
        let message = format!("there is no wallet {id:?}; create it with `allot wallet add`");
        Self { code: tonic::Code::NotFound.into(), message }
    }

    pub fn already_exists(message: String) -> Self {
        Self { code: tonic::Code::AlreadyExists.into(), message }
    }

    /// Checks an update for a bidder that does not exist.
    pub fn unless_creatable(update: &v1::BidderUpdate) -> Result<(), Self> {
        let id = &update.id;
        match update.daily_budget_micros {
            _ if update.must_exist => Err(Self::no_bidder(id)),
            None => Err(Self::invalid(format!("bidder {id:?} is new and needs a daily budget"))),
            Some(_) => Ok(()),
        }
    }
}

impl From<pb::Rejection> for tonic::Status {
    fn from(rejection: pb::Rejection) -> Self {
        Self::new(rejection.code.into(), rejection.message)
    }
}
