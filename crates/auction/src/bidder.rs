//! A bidder as an auction sees it: a name and its funds.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::num::NonZeroU64;

use smol_str::SmolStr;

use crate::{Micros, Weight, psi};

/// The longest bidder, ad or request id.
pub const MAX_ID_BYTES: usize = 256;

/// Names whatever owns a budget. Ids sort in tie order: shorter first, then smaller bytes.
///
/// That is not the order of `str`, so look one up by `&str` only in a hash map.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct BidderId(SmolStr);

/// Why a text is not an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadId {
    #[error("is empty")]
    Empty,
    #[error("is longer than {MAX_ID_BYTES} bytes")]
    TooLong,
    #[error("contains a control character")]
    Control,
}

impl BidderId {
    /// Checks an id that a user gave.
    pub fn check(id: &str) -> Result<(), BadId> {
        match id.len() {
            0 => Err(BadId::Empty),
            length if length > MAX_ID_BYTES => Err(BadId::TooLong),
            _ if id.chars().any(char::is_control) => Err(BadId::Control),
            _ => Ok(()),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<&str> for BidderId {
    fn from(id: &str) -> Self {
        Self(id.into())
    }
}

impl Borrow<str> for BidderId {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl Ord for BidderId {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.0.len(), &self.0).cmp(&(other.0.len(), &other.0))
    }
}

impl PartialOrd for BidderId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for BidderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A bidder's money for the day.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Funds {
    budget: Micros,
    spent: Micros,
    left: Micros,
    lead: PriceLead,
    /// It decides what the bidder covers, and never its score.
    wallet_left: Micros,
}

impl Default for Funds {
    fn default() -> Self {
        Self::new(Micros::ZERO, Micros::ZERO, Micros::ZERO)
    }
}

/// Lets a smoothly paced bidder run ahead by one price. Both amounts are spend of the day.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PriceLead {
    /// It covers a price that is above what it has left only while it has spent less than this.
    pub due: Micros,
    /// What its budgets allow.
    pub most: Micros,
}

impl Funds {
    /// `spent` includes held money. `left` is less than the rest of the daily budget when a
    /// lifetime budget is nearer its end, or when pacing holds some back.
    pub fn new(budget: Micros, spent: Micros, left: Micros) -> Self {
        Self { budget, spent, left, lead: PriceLead::default(), wallet_left: Micros::MAX }
    }

    #[must_use]
    pub fn with_wallet_left(self, wallet_left: Micros) -> Self {
        Self { wallet_left, ..self }
    }

    pub fn wallet_left(&self) -> Micros {
        self.wallet_left
    }

    #[must_use]
    pub fn with_lead(self, lead: PriceLead) -> Self {
        Self { lead, ..self }
    }

    pub fn lead(&self) -> PriceLead {
        self.lead
    }

    pub fn budget(&self) -> Micros {
        self.budget
    }

    pub fn spent(&self) -> Micros {
        self.spent
    }

    pub fn left(&self) -> Micros {
        self.left
    }

    /// The paper's trade-off function, ψ = 1 − e^(spent/budget − 1).
    pub fn psi(&self) -> f64 {
        psi(self.used())
    }

    pub(crate) fn used(&self) -> f64 {
        if self.spent < self.budget {
            self.spent.get() as f64 / self.budget.get() as f64
        } else {
            1.0
        }
    }

    /// Which of `parts` equal parts of the budget the next micro comes from, counted from 0.
    pub(crate) fn part(&self, parts: u32) -> u32 {
        if self.spent >= self.budget {
            return parts - 1;
        }
        (self.spent.get() as u128 * u128::from(parts) / self.budget.get() as u128) as u32
    }

    /// With nothing left it covers nothing, not even a price of zero.
    pub fn covers(&self, price: Micros) -> bool {
        let price = price.max(Micros::ONE);
        let may_lead = || self.spent < self.lead.due && self.spent.plus(price) <= self.lead.most;
        (self.left >= price || may_lead()) && self.wallet_left >= price
    }

    /// Whether only the lead of one price could cover this.
    pub fn needs_lead(&self, price: Micros) -> bool {
        self.lead.most > Micros::ZERO && self.left < price.max(Micros::ONE)
    }

    pub(crate) fn pay(&mut self, amount: Micros) {
        (self.spent, self.left) = (self.spent.plus(amount), self.left.minus(amount));
    }
}

/// The terms of a bidder that an auction needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ContenderTerms {
    pub pays_per_click: bool,
    /// The slots of one auction that it may fill beyond one.
    pub more_slots: u8,
    /// The most placements for one user, or 0 for no limit.
    pub cap: u16,
}

/// A bidder that takes part in auctions. [`crate::Policy::contender`] makes one.
#[derive(Clone, Debug, Default)]
pub struct Contender {
    pub id: BidderId,
    pub funds: Funds,
    pub weight: Weight,
    pub terms: ContenderTerms,
    /// A number for the wallet that it shares with others.
    pub wallet: Option<NonZeroU64>,
    /// Kept, because it is read for every offer and changes only with a payment.
    pub(crate) discount: f64,
}

impl Contender {
    #[must_use]
    pub fn with_terms(self, terms: ContenderTerms) -> Self {
        Self { terms, ..self }
    }

    /// What the policy multiplies its bids by.
    pub fn discount(&self) -> f64 {
        self.discount
    }
}
