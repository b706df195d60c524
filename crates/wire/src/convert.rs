//! Between generated messages and the auction's types.

use allot_api::v1;
use allot_auction::{Contender, MatchType, Micros, Policy, Purse, Weight};

use crate::pb;

impl pb::Contenders {
    pub fn count(&self) -> usize {
        self.id_lengths.len()
    }

    pub fn push(&mut self, contender: &Contender, revision: u64, billing: v1::Billing) {
        self.ids.push_str(contender.id.as_str());
        self.id_lengths.push(contender.id.as_str().len() as u32);
        self.revisions.push(revision);
        self.billings.push(billing.into());
        self.budgets_micros.push(contender.purse.budget().get());
        self.spent_micros.push(contender.purse.spent().get());
        self.left_micros.push(contender.purse.left().get());
        self.weights_ppm.push(contender.weight.ppm());
    }

    /// What [`pb::Contenders::push`] was given. It ends early if the lists do not fit together.
    pub fn typed(&self, policy: Policy) -> impl Iterator<Item = (Contender, u64, v1::Billing)> {
        let mut ids = self.ids.as_str();
        self.id_lengths.iter().enumerate().map_while(move |(at, length)| {
            let id;
            (id, ids) = ids.split_at_checked(*length as usize)?;
            let amount = |list: &[i64]| list.get(at).copied().map(Micros::clamped);
            let (budget, spent) = (amount(&self.budgets_micros)?, amount(&self.spent_micros)?);
            let purse = Purse::new(budget, spent, amount(&self.left_micros)?);
            let weight = Weight::from_ppm(*self.weights_ppm.get(at)?);
            let billing = v1::Billing::try_from(*self.billings.get(at)?).ok()?;
            Some((policy.contender(id.into(), purse, weight), *self.revisions.get(at)?, billing))
        })
    }
}

impl pb::ChargeKey {
    /// A shard remembers verdicts by blocks of this many numbers, and writes a block out again
    /// whenever it adds to one. So a router starts a new block for each round.
    pub const BLOCK: u64 = 128;
}

impl From<pb::command::Kind> for pb::Command {
    fn from(kind: pb::command::Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

impl From<pb::verdict::Kind> for pb::Verdict {
    fn from(kind: pb::verdict::Kind) -> Self {
        Self { kind: Some(kind) }
    }
}

pub fn match_type(bid: &v1::Bid) -> MatchType {
    match bid.match_type() {
        v1::MatchType::Unspecified | v1::MatchType::Exact => MatchType::Exact,
        v1::MatchType::Phrase => MatchType::Phrase,
        v1::MatchType::Broad => MatchType::Broad,
    }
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

/// The inverse of [`name_of`] for a generated enum. The error lists the names.
pub fn parse_name<T: TryFrom<i32> + Copy + std::fmt::Debug>(text: &str) -> Result<T, String> {
    let values = || (1..).map_while(|number| T::try_from(number).ok());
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

    pub fn no_bidder(id: &str) -> Self {
        Self { code: tonic::Code::NotFound.into(), message: format!("there is no bidder {id:?}") }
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
