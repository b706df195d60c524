//! A bidder's budgets, billing, pacing, zone, dates and state. Any row may give one, and all must agree.

use std::str::FromStr;

use allot_api::v1::{Billing, Pacing};
use allot_auction::Micros;
use allot_protocol::{BidderTerms, FrequencyCap, Schedule, Targeting, TermsUpdate, limits};
use jiff::tz::TimeZone;

use crate::Options;
use crate::cell::{self, Currencies, State, When, key, narrow};
use crate::error::{Error, Place, quoted};
use crate::table::{Column, Layout, Record};
use crate::warnings::Warnings;

/// A value with the text and the place that first gave it.
pub(super) struct Term<T>(Option<(T, String, Place)>);

impl<T> Default for Term<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: PartialEq> Term<T> {
    /// Takes the value of a record's column, which must be what `owner` was given before.
    pub fn set(
        &mut self,
        value: Option<T>,
        record: &Record,
        column: Column,
        owner: &str,
    ) -> Result<(), Error> {
        match (&self.0, value) {
            (None, Some(value)) => {
                self.0 = Some((value, record.cell(column).into(), record.place.clone()));
            }
            (Some((first, text, there)), Some(value)) if *first != value => {
                let (text, owner) = (quoted(text), quoted(owner));
                let cause = format!("differs from {text}, which {owner} has at {there}; keep one");
                return Err(record.error(column, cause));
            }
            _ => {}
        }
        Ok(())
    }

    pub fn get(&self) -> Option<&T> {
        self.0.as_ref().map(|(value, ..)| value)
    }
}

impl<T: PartialEq + FromStr<Err = String>> Term<Option<T>> {
    fn read_limit(&mut self, record: &Record, column: Column, owner: &str) -> Result<(), Error> {
        let cell = record.cell(column);
        // An export repeats it on every row.
        if cell.is_empty() || self.0.as_ref().is_some_and(|(_, first, _)| first == cell) {
            return Ok(());
        }
        let text = record.text(column)?;
        let value = record
            .read(column, |_| (!says_none(&text)).then(|| narrow(&text).parse()).transpose())?;
        self.set(value, record, column, owner)
    }
}

/// In a limit, the inner `None` is a cell that says there is no limit.
#[derive(Default)]
pub(super) struct BidderColumns {
    daily_budget: Term<Micros>,
    lifetime_budget: Term<Option<Micros>>,
    /// Why a budget in the file is not this bidder's daily budget.
    other_budget: Option<(String, Place)>,
    billing: Term<Billing>,
    pacing: Term<Pacing>,
    zone: Term<String>,
    start: Term<Option<When>>,
    end: Term<Option<When>>,
    targeting: Term<Option<Targeting>>,
    schedule: Term<Option<Schedule>>,
    frequency_cap: Term<Option<FrequencyCap>>,
    max_slots: Term<u32>,
    wallet: Term<Option<String>>,
    pub state: Term<State>,
    /// For its bids that have none of their own.
    pub click_rate: Term<u32>,
    /// Where the platform is said to set the bids itself.
    pub automatic_bids: Option<Place>,
}

impl BidderColumns {
    /// Reads all but the dates and the state, which in an export may be another entity's.
    pub fn read(
        &mut self,
        id: &str,
        record: &Record,
        shared: bool,
        currencies: &mut Currencies,
    ) -> Result<(), Error> {
        let currency = record.cell(Column::Currency);
        if !currency.is_empty() {
            currencies.admit(&narrow(currency), &record.place)?;
        }
        if let Some(budget) = record.amount(Column::Budget, currencies)? {
            self.read_budget(id, record, budget, shared)?;
        }
        let lifetime = match says_none(record.cell(Column::LifetimeBudget)) {
            true => Some(None),
            false => record.amount(Column::LifetimeBudget, currencies)?.map(Some),
        };
        self.lifetime_budget.set(lifetime, record, Column::LifetimeBudget, id)?;
        self.billing.set(
            record.read(Column::Billing, cell::billing)?,
            record,
            Column::Billing,
            id,
        )?;
        self.pacing.set(record.read(Column::Pacing, cell::pacing)?, record, Column::Pacing, id)?;
        self.targeting.read_limit(record, Column::Targeting, id)?;
        self.schedule.read_limit(record, Column::Schedule, id)?;
        self.frequency_cap.read_limit(record, Column::FrequencyCap, id)?;
        let count = |text: &str| {
            cell::whole_number(&narrow(text))
                .and_then(|it| it.try_into().ok())
                .ok_or("is not a whole number".into())
        };
        self.max_slots.set(record.read(Column::MaxSlots, count)?, record, Column::MaxSlots, id)?;
        let name = record.text(Column::Wallet)?;
        let wallet = |_: &str| match name.eq_ignore_ascii_case("none") {
            true => Ok(None),
            false => limits::wallet_id(&name)
                .map(|()| Some(name.to_string()))
                .map_err(|it| format!("cannot be used: {it}")),
        };
        self.wallet.set(record.read(Column::Wallet, wallet)?, record, Column::Wallet, id)?;
        let strategy = key(record.cell(Column::Strategy));
        if ["max", "target", "automat", "commission"].iter().any(|it| strategy.contains(it)) {
            self.automatic_bids.get_or_insert_with(|| record.place.clone());
        }
        self.zone.set(record.read(Column::TimeZone, cell::zone)?, record, Column::TimeZone, id)
    }

    fn read_budget(
        &mut self,
        id: &str,
        record: &Record,
        budget: Micros,
        shared: bool,
    ) -> Result<(), Error> {
        let period = record.cell(Column::BudgetType);
        let why = match key(period).as_str() {
            // Given to each campaign, a shared budget would be spent several times over.
            _ if shared => format!("it shares budget {}", quoted(record.cell(Column::BudgetName))),
            ""
            | "daily"
            | "day"
            | "avgdaily"
            | "averagedaily"
            | "dailybudget"
            | "dailybudgetstandard"
            | "dailybudgetaccelerated" => {
                return self.daily_budget.set(Some(budget), record, Column::Budget, id);
            }
            "total" | "campaigntotal" | "lifetime" => {
                self.lifetime_budget.set(Some(Some(budget)), record, Column::Budget, id)?;
                "its budget is for its lifetime".into()
            }
            _ => format!("its budget is of type {}", quoted(period)),
        };
        self.other_budget.get_or_insert((why, record.place.clone()));
        Ok(())
    }

    pub fn read_dates(&mut self, id: &str, record: &Record) -> Result<(), Error> {
        let is_microsoft = record.header().layout == Layout::Microsoft;
        let when = if is_microsoft { When::read_month_first } else { When::read };
        let read = |text: &str| if says_none(text) { Ok(None) } else { when(text).map(Some) };
        self.start.set(record.read(Column::Start, read)?, record, Column::Start, id)?;
        self.end.set(record.read(Column::End, read)?, record, Column::End, id)
    }

    /// `place` is the bidder's first row, and `stored` has its terms if the cluster knows it.
    pub fn update(
        &self,
        (id, place): (&str, &Place),
        stored: Option<&BidderTerms>,
        options: &Options,
        warnings: &mut Warnings,
    ) -> Result<TermsUpdate, Error> {
        let time_zone = self.zone.get().or(options.time_zone.as_ref()).cloned();
        let zone = time_zone.as_ref().or(stored.map(|terms| &terms.zone));
        let zone = zone.and_then(|name| TimeZone::get(name).ok()).unwrap_or(TimeZone::UTC);
        let seconds = |term: &Term<Option<When>>, end_of_day| match &term.0 {
            None => Ok(None),
            Some((None, ..)) => Ok(Some(None)),
            Some((Some(when), text, place)) => (when.seconds(&zone, end_of_day))
                .map(|seconds| Some(Some(seconds)))
                .map_err(|cause| place.error(format!("{} {cause}", quoted(text)))),
        };
        Ok(TermsUpdate {
            daily_budget: self.daily_budget((id, place), stored.is_some(), options, warnings)?,
            lifetime_budget: self.lifetime_budget.get().copied(),
            billing: options.billing.or(self.billing.get().copied()),
            pacing: self.pacing.get().copied(),
            paused: self.state.get().map(|state| *state != State::Active),
            start: seconds(&self.start, false)?,
            end: seconds(&self.end, true)?,
            zone: time_zone,
            targeting: self.targeting.get().cloned(),
            schedule: self.schedule.get().cloned(),
            frequency_cap: self.frequency_cap.get().copied(),
            max_slots: self.max_slots.get().copied(),
            wallet: self.wallet.get().cloned(),
        })
    }

    /// `None` leaves the budget of a bidder that exists as it is.
    fn daily_budget(
        &self,
        (id, place): (&str, &Place),
        exists: bool,
        options: &Options,
        warnings: &mut Warnings,
    ) -> Result<Option<Micros>, Error> {
        const ADVICE: &str = "give it one in a file, or pass --default-budget";
        match (self.daily_budget.get(), options.default_budget, &self.other_budget) {
            (Some(budget), ..) => Ok(Some(*budget)),
            (None, default, other) if exists || default.is_some() => {
                let what = match exists {
                    true => "left with their daily budgets, as the file's is shared or not daily",
                    false => "given --default-budget, as the file's is shared or not daily",
                };
                other.iter().for_each(|(_, place)| warnings.note(what, place, id));
                Ok(default.filter(|_| !exists))
            }
            (None, _, None) => {
                Err(place.error(format!("bidder {id:?} has no daily budget; {ADVICE}")))
            }
            (None, _, Some((why, place))) => {
                Err(place.error(format!("bidder {id:?} has no daily budget, as {why}; {ADVICE}")))
            }
        }
    }
}

/// `[]` is how Google Ads Editor writes it, and `delete_value` is Microsoft's.
fn says_none(text: &str) -> bool {
    ["none", "[]", "no end date", "delete_value"].iter().any(|word| word.eq_ignore_ascii_case(text))
}
