//! A bidder's terms: all that an operator sets for it, except its bids.
//!
//! Every conversion takes its input apart by field, with no `..`. So a field that is added to
//! `BidderUpdate` or `Bidder` does not compile until it is handled here. In turn, a field that is
//! added to [`BidderTerms`] must be handled by bidder files and by the command line.

mod audit;
mod check;
mod frequency_cap;
mod schedule;
mod targeting;

use std::fmt::Display;
use std::str::FromStr;

use allot_api::v1::{Bidder, BidderUpdate, Billing, Pacing};
use allot_auction::Micros;

pub use self::audit::describe_update;
pub use self::check::check_update;
pub use self::frequency_cap::FrequencyCap;
pub use self::schedule::Schedule;
pub use self::targeting::Targeting;
use crate::pb::StoredAccount;

pub const DEFAULT_ZONE: &str = "UTC";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BidderTerms {
    pub daily_budget: Micros,
    pub lifetime_budget: Option<Micros>,
    pub billing: Billing,
    pub pacing: Pacing,
    pub zone: String,
    pub paused: bool,
    pub start: Option<i64>,
    pub end: Option<i64>,
    pub targeting: Option<Targeting>,
    pub schedule: Option<Schedule>,
    pub frequency_cap: Option<FrequencyCap>,
    /// How many slots of one request it may fill.
    pub max_slots: u32,
    pub wallet: Option<String>,
}

/// A change of terms. `None` keeps a term, and `Some(None)` removes a limit.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TermsUpdate {
    pub daily_budget: Option<Micros>,
    pub lifetime_budget: Option<Option<Micros>>,
    pub billing: Option<Billing>,
    pub pacing: Option<Pacing>,
    pub zone: Option<String>,
    pub paused: Option<bool>,
    pub start: Option<Option<i64>>,
    pub end: Option<Option<i64>>,
    pub targeting: Option<Option<Targeting>>,
    pub schedule: Option<Option<Schedule>>,
    pub frequency_cap: Option<Option<FrequencyCap>>,
    pub max_slots: Option<u32>,
    pub wallet: Option<Option<String>>,
}

impl Default for BidderTerms {
    fn default() -> Self {
        Self {
            daily_budget: Micros::ZERO,
            lifetime_budget: None,
            billing: Billing::Allocation,
            pacing: Pacing::Asap,
            zone: DEFAULT_ZONE.into(),
            paused: false,
            start: None,
            end: None,
            targeting: None,
            schedule: None,
            frequency_cap: None,
            max_slots: 1,
            wallet: None,
        }
    }
}

impl BidderTerms {
    #[must_use]
    pub fn updated(&self, update: TermsUpdate) -> Self {
        let TermsUpdate {
            daily_budget,
            lifetime_budget,
            billing,
            pacing,
            zone,
            paused,
            start,
            end,
            targeting,
            schedule,
            frequency_cap,
            max_slots,
            wallet,
        } = update;
        Self {
            daily_budget: daily_budget.unwrap_or(self.daily_budget),
            lifetime_budget: lifetime_budget.unwrap_or(self.lifetime_budget),
            billing: billing.unwrap_or(self.billing),
            pacing: pacing.unwrap_or(self.pacing),
            zone: zone.unwrap_or_else(|| self.zone.clone()),
            paused: paused.unwrap_or(self.paused),
            start: start.unwrap_or(self.start),
            end: end.unwrap_or(self.end),
            targeting: targeting.unwrap_or_else(|| self.targeting.clone()),
            schedule: schedule.unwrap_or_else(|| self.schedule.clone()),
            frequency_cap: frequency_cap.unwrap_or(self.frequency_cap),
            max_slots: max_slots.unwrap_or(self.max_slots),
            wallet: wallet.unwrap_or_else(|| self.wallet.clone()),
        }
    }
}

/// The update that sets every term.
impl From<BidderTerms> for TermsUpdate {
    fn from(terms: BidderTerms) -> Self {
        let BidderTerms {
            daily_budget,
            lifetime_budget,
            billing,
            pacing,
            zone,
            paused,
            start,
            end,
            targeting,
            schedule,
            frequency_cap,
            max_slots,
            wallet,
        } = terms;
        Self {
            daily_budget: Some(daily_budget),
            lifetime_budget: Some(lifetime_budget),
            billing: Some(billing),
            pacing: Some(pacing),
            zone: Some(zone),
            paused: Some(paused),
            start: Some(start),
            end: Some(end),
            targeting: Some(targeting),
            schedule: Some(schedule),
            frequency_cap: Some(frequency_cap),
            max_slots: Some(max_slots),
            wallet: Some(wallet),
        }
    }
}

/// In messages, a time of 0 is no limit.
fn time_limit(seconds: i64) -> Option<i64> {
    (seconds != 0).then_some(seconds)
}

/// In messages, an empty text is no limit.
fn text_of(term: Option<impl Display>) -> String {
    term.map(|it| it.to_string()).unwrap_or_default()
}

/// The inverse of [`text_of`], for a text that has been checked.
fn term_of<T: FromStr>(text: &str) -> Option<T> {
    (!text.is_empty()).then(|| text.parse().ok())?
}

impl From<&BidderUpdate> for TermsUpdate {
    fn from(update: &BidderUpdate) -> Self {
        let BidderUpdate {
            id: _,
            bids: _,
            must_exist: _,
            daily_budget_micros,
            lifetime_budget_micros,
            remove_lifetime_budget,
            billing: _,
            pacing: _,
            time_zone,
            paused,
            start_time,
            end_time,
            targeting,
            schedule,
            frequency_cap,
            max_slots,
            wallet,
            revision: _,
        } = update;
        let sets_lifetime = *remove_lifetime_budget || lifetime_budget_micros.is_some();
        Self {
            daily_budget: daily_budget_micros.map(Micros::clamped),
            lifetime_budget: sets_lifetime.then(|| lifetime_budget_micros.map(Micros::clamped)),
            billing: Some(update.billing()).filter(|it| *it != Billing::Unspecified),
            pacing: Some(update.pacing()).filter(|it| *it != Pacing::Unspecified),
            zone: time_zone.clone(),
            paused: *paused,
            start: start_time.map(time_limit),
            end: end_time.map(time_limit),
            targeting: targeting.as_deref().map(term_of),
            schedule: schedule.as_deref().map(term_of),
            frequency_cap: frequency_cap.as_deref().map(term_of),
            max_slots: *max_slots,
            wallet: wallet.as_deref().map(term_of),
        }
    }
}

impl TermsUpdate {
    /// The message that makes this change, and leaves the bids as they are.
    pub fn for_bidder(self, id: String) -> BidderUpdate {
        let Self {
            daily_budget,
            lifetime_budget,
            billing,
            pacing,
            zone,
            paused,
            start,
            end,
            targeting,
            schedule,
            frequency_cap,
            max_slots,
            wallet,
        } = self;
        BidderUpdate {
            id,
            bids: None,
            must_exist: false,
            daily_budget_micros: daily_budget.map(Micros::get),
            lifetime_budget_micros: lifetime_budget.flatten().map(Micros::get),
            remove_lifetime_budget: lifetime_budget == Some(None),
            billing: billing.unwrap_or_default().into(),
            pacing: pacing.unwrap_or_default().into(),
            time_zone: zone,
            paused,
            start_time: start.map(Option::unwrap_or_default),
            end_time: end.map(Option::unwrap_or_default),
            targeting: targeting.map(text_of),
            schedule: schedule.map(text_of),
            frequency_cap: frequency_cap.map(text_of),
            max_slots,
            wallet: wallet.map(text_of),
            revision: None,
        }
    }
}

impl From<&Bidder> for BidderTerms {
    fn from(bidder: &Bidder) -> Self {
        let Bidder {
            daily_budget_micros,
            lifetime_budget_micros,
            billing: _,
            pacing: _,
            time_zone,
            paused,
            start_time,
            end_time,
            targeting,
            schedule,
            frequency_cap,
            max_slots,
            wallet,

            // The rest are not terms.
            revision: _,
            refunded_total_micros: _,
            id: _,
            bid_count: _,
            negative_count: _,
            day: _,
            day_time_zone: _,
            spent_today_micros: _,
            held_micros: _,
            spent_total_micros: _,
            exclusion: _,
        } = bidder;
        let (billing, pacing) = (bidder.billing(), bidder.pacing());
        Self {
            daily_budget: Micros::clamped(*daily_budget_micros),
            lifetime_budget: lifetime_budget_micros.map(Micros::clamped),
            billing: if billing == Billing::Unspecified { Billing::Allocation } else { billing },
            pacing: if pacing == Pacing::Unspecified { Pacing::Asap } else { pacing },
            zone: time_zone.clone(),
            paused: *paused,
            start: time_limit(*start_time),
            end: time_limit(*end_time),
            targeting: term_of(targeting),
            schedule: term_of(schedule),
            frequency_cap: term_of(frequency_cap),
            max_slots: (*max_slots).max(1),
            wallet: term_of(wallet),
        }
    }
}

/// With only the terms set.
impl From<&BidderTerms> for Bidder {
    fn from(terms: &BidderTerms) -> Self {
        let BidderTerms {
            daily_budget,
            lifetime_budget,
            billing,
            pacing,
            zone,
            paused,
            start,
            end,
            targeting,
            schedule,
            frequency_cap,
            max_slots,
            wallet,
        } = terms.clone();
        Self {
            daily_budget_micros: daily_budget.get(),
            lifetime_budget_micros: lifetime_budget.map(Micros::get),
            billing: billing.into(),
            pacing: pacing.into(),
            time_zone: zone,
            paused,
            start_time: start.unwrap_or(0),
            end_time: end.unwrap_or(0),
            targeting: text_of(targeting),
            schedule: text_of(schedule),
            frequency_cap: text_of(frequency_cap),
            max_slots,
            wallet: text_of(wallet),
            ..Self::default()
        }
    }
}

impl From<&StoredAccount> for BidderTerms {
    fn from(stored: &StoredAccount) -> Self {
        Self {
            daily_budget: Micros::clamped(stored.today.unwrap_or_default().budget_micros),
            lifetime_budget: stored.lifetime_budget_micros.map(Micros::clamped),
            billing: stored.billing(),
            pacing: match (stored.smooth, stored.paced) {
                (Some(_), _) => Pacing::Smooth,
                (None, true) => Pacing::Even,
                (None, false) => Pacing::Asap,
            },
            zone: stored.time_zone.clone(),
            paused: stored.paused,
            start: stored.start_time,
            end: stored.end_time,
            targeting: term_of(&stored.targeting),
            schedule: term_of(&stored.schedule),
            frequency_cap: term_of(&stored.frequency_cap),
            max_slots: stored.more_slots + 1,
            wallet: term_of(&stored.wallet),
        }
    }
}

/// With only the terms set. The daily budget is stored with today's totals.
impl From<&BidderTerms> for StoredAccount {
    fn from(terms: &BidderTerms) -> Self {
        let BidderTerms {
            daily_budget: _,
            lifetime_budget,
            billing,
            pacing,
            zone,
            paused,
            start,
            end,
            targeting,
            schedule,
            frequency_cap,
            max_slots,
            wallet,
        } = terms.clone();
        Self {
            lifetime_budget_micros: lifetime_budget.map(Micros::get),
            billing: billing.into(),
            paced: pacing == Pacing::Even,
            time_zone: zone,
            paused,
            start_time: start,
            end_time: end,
            smooth: (pacing == Pacing::Smooth).then(Default::default),
            targeting: text_of(targeting),
            schedule: text_of(schedule),
            frequency_cap: text_of(frequency_cap),
            more_slots: max_slots.saturating_sub(1),
            wallet: text_of(wallet),
            ..Self::default()
        }
    }
}
