//! One bidder's terms and money.

mod days;
mod pace;
mod stored;
mod table;

use std::collections::{BTreeMap, BTreeSet};

use allot_api::v1::{Billing, Exclusion};
use allot_auction::{BidderId, Micros, Purse};
use allot_wire::BudgetDay;

pub use self::pace::Steering;
pub use self::table::{Accounts, Handle};
use crate::calendar::DEFAULT_ZONE;

/// What the operator set, but for the daily budget, which each day's row has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub lifetime_budget: Option<Micros>,
    pub billing: Billing,
    pub zone: String,
    pub paused: bool,
    /// Even pacing.
    pub paced: bool,
    pub start: Option<i64>,
    pub end: Option<i64>,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            lifetime_budget: None,
            billing: Billing::Allocation,
            zone: DEFAULT_ZONE.into(),
            paused: false,
            paced: false,
            start: None,
            end: None,
        }
    }
}

/// One budget day's figures.
#[derive(Clone, Copy, Debug, Default)]
pub struct Row {
    pub day: BudgetDay,
    /// The daily budget in force now, or when the day ended.
    pub budget: Micros,
    pub showings: u64,
    pub clicks: u64,
    pub billed: Micros,
    pub unbilled: Micros,
}

impl Row {
    /// After a restore, a day may have events and no showings.
    fn is_used(&self) -> bool {
        self.showings + self.clicks > 0 || self.billed.plus(self.unbilled) > Micros::ZERO
    }
}

/// The money held for all showings of one day that lapse at the same time.
#[derive(Clone, Copy, Debug)]
struct Hold {
    until: i64,
    day: BudgetDay,
    amount: Micros,
}

/// A bidder. It outlives deletion, so that returning refills nothing.
#[derive(Debug)]
pub struct Account {
    pub id: BidderId,
    pub terms: Terms,
    pub deleted: bool,
    /// Rises with each edit, so that a charge scored before one is refused.
    pub revision: u64,
    pub today: Row,
    /// The zone whose next midnight ends today. A changed `terms.zone` takes over then.
    pub day_zone: String,
    /// After a change of zone: no new day starts before this.
    earliest_next_day: i64,
    past: BTreeMap<BudgetDay, Row>,
    unsaved_days: BTreeSet<BudgetDay>,
    pub billed_total: Micros,
    next_serial: u64,
    holds: Vec<Hold>,
    pub steering: Steering,
}

impl Account {
    pub fn new(id: BidderId, zone: &str, day: BudgetDay) -> Self {
        Self {
            id,
            terms: Terms::default(),
            deleted: true,
            revision: 0,
            today: Row { day, ..Row::default() },
            day_zone: zone.into(),
            earliest_next_day: 0,
            past: BTreeMap::new(),
            unsaved_days: BTreeSet::new(),
            billed_total: Micros::ZERO,
            next_serial: 0,
            holds: Vec::new(),
            steering: Steering::default(),
        }
    }

    /// Why the bidder neither wins nor sets a price, whatever its money.
    pub fn inactive(&self, now: i64) -> Option<Exclusion> {
        match &self.terms {
            _ if self.deleted => Some(Exclusion::NoBids),
            Terms { end: Some(end), .. } if now >= *end => Some(Exclusion::Ended),
            Terms { paused: true, .. } => Some(Exclusion::Paused),
            Terms { start: Some(start), .. } if now < *start => Some(Exclusion::NotStarted),
            _ => None,
        }
    }

    /// Why the bidder has no money left, if it has none.
    pub fn broke(&self) -> Option<Exclusion> {
        match () {
            () if self.left() > Micros::ZERO => None,
            () if self.lifetime_left() == Micros::ZERO => Some(Exclusion::LifetimeBudgetSpent),
            () if self.today.billed >= self.today.budget => Some(Exclusion::DailyBudgetSpent),
            () => Some(Exclusion::BudgetHeld),
        }
    }

    /// Its money before pacing.
    pub fn purse(&self) -> Purse {
        Purse::new(self.today.budget, self.committed(), self.left())
    }

    /// What new showings may still take today.
    pub fn left(&self) -> Micros {
        let held_on_any_day = self.holds.iter().map(|hold| hold.amount).sum();
        let lifetime = self.lifetime_left().minus(held_on_any_day);
        self.today.budget.minus(self.committed()).min(lifetime)
    }

    /// What is billed or held today.
    pub fn committed(&self) -> Micros {
        self.today.billed.plus(self.pooled(self.today.day))
    }

    fn pooled(&self, day: BudgetDay) -> Micros {
        self.holds.iter().filter(|hold| hold.day == day).map(|hold| hold.amount).sum()
    }

    fn lifetime_left(&self) -> Micros {
        self.terms.lifetime_budget.unwrap_or(Micros::MAX).minus(self.billed_total)
    }

    /// What events may still bill on a day. Holds do not count: an event that came beats one that
    /// may come.
    fn billable(&self, row: &Row) -> Micros {
        row.budget.minus(row.billed).min(self.lifetime_left())
    }

    /// The money held on a day, as far as the day can still bill it.
    pub fn held(&self, row: &Row) -> Micros {
        self.pooled(row.day).min(self.billable(row))
    }

    /// The days with showings or events, oldest first.
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        self.past.values().chain(Some(&self.today).filter(|today| today.is_used()))
    }

    /// Counts showings, bills or holds their money, and returns the first of their serials.
    pub fn show(&mut self, showings: u32, amount: Micros, hold_until: i64) -> u64 {
        let day = self.today.day;
        self.today.showings += u64::from(showings);
        if self.terms.billing == Billing::Allocation {
            self.today.billed = self.today.billed.plus(amount);
            self.billed_total = self.billed_total.plus(amount);
        } else if let Some(hold) = self.hold_mut(hold_until, day) {
            hold.amount = hold.amount.plus(amount);
        } else {
            self.holds.push(Hold { until: hold_until, day, amount });
        }
        let first = self.next_serial;
        self.next_serial += u64::from(showings);
        first
    }

    /// Leaves gaps for the showings made after a backup, whose tokens may still come in.
    pub fn skip_serials(&mut self, gaps: u64) {
        self.next_serial += gaps << 36;
    }

    /// Gives back one showing's share of a pool, unless the pool has lapsed.
    pub fn release(&mut self, until: i64, day: BudgetDay, amount: Micros) {
        if let Some(hold) = self.hold_mut(until, day) {
            hold.amount = hold.amount.minus(amount);
        }
    }

    fn hold_mut(&mut self, until: i64, day: BudgetDay) -> Option<&mut Hold> {
        self.holds.iter_mut().rfind(|hold| (hold.until, hold.day) == (until, day))
    }

    /// Bills as much of a price as its day has left, and returns that.
    pub fn bill(&mut self, day: BudgetDay, price: Micros) -> Micros {
        let row = *self.row_mut(day);
        let billed = price.min(self.billable(&row));
        let unbilled = row.unbilled.plus(price.minus(billed));
        *self.row_mut(day) = Row { billed: row.billed.plus(billed), unbilled, ..row };
        self.billed_total = self.billed_total.plus(billed);
        billed
    }

    /// A day with no row, as after a restore from an older backup, has a budget of zero.
    pub fn row_mut(&mut self, day: BudgetDay) -> &mut Row {
        if day == self.today.day {
            return &mut self.today;
        }
        self.unsaved_days.insert(day);
        self.past.entry(day).or_insert(Row { day, ..Row::default() })
    }
}
