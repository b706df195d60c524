//! A prepaid balance that bidders share, and its statement.

mod statement;
mod table;

use std::collections::BTreeSet;

use allot_api::v1::StatementLineKind;
use allot_auction::Micros;
use allot_protocol::BudgetDay;

pub use self::statement::{Line, Statement, Transfer};
pub use self::table::{WalletHandle, Wallets};
use super::AccountHandle;
use super::calendar::Calendar;

/// The ceiling is set this many parts above what is left.
const CEILING_PARTS: i64 = 16;

#[derive(Debug, Default)]
pub struct Wallet {
    pub id: String,
    /// Empty until its record is loaded, which may be after those of its bidders.
    pub zone: String,
    pub low_balance: Option<Micros>,
    pub balance: Micros,
    /// It never goes back, except when the time is repaired.
    pub today: BudgetDay,
    /// They become a line of the statement when the day ends.
    pub billed_today: Micros,
    pub statement: Statement,
    /// These three follow from its bidders' accounts, and are not stored.
    pub bidders: BTreeSet<AccountHandle>,
    held: i128,
    ceiling: Micros,
}

impl Wallet {
    pub fn exists(&self) -> bool {
        !self.zone.is_empty()
    }

    /// What its bidders hold, as far as it could still be billed.
    pub fn held(&self) -> Micros {
        Micros::clamped(self.held.min(self.balance.get().into()) as i64)
    }

    /// What new placements may still take.
    #[inline]
    pub fn left(&self) -> Micros {
        self.balance.minus(self.held())
    }

    /// A little more than it has left. It changes seldom, so what is worked out from it can be kept.
    pub fn ceiling(&self) -> Micros {
        self.ceiling
    }

    /// Says whether the ceiling has changed.
    fn update_ceiling(&mut self) -> bool {
        let (left, part) = (self.left(), Micros::clamped(self.left().get() / CEILING_PARTS));
        let is_off = !(left..=left.plus(part).plus(part)).contains(&self.ceiling);
        if is_off {
            self.ceiling = left.plus(part);
        }
        is_off
    }

    /// The operator's figure, or else a day's bills.
    pub fn low_balance(&self) -> Micros {
        self.low_balance.unwrap_or_else(|| self.billed_today.max(self.statement.last_bills()))
    }

    /// The caller has checked the balance.
    pub fn bill(&mut self, amount: Micros) {
        self.balance = self.balance.minus(amount);
        self.billed_today = self.billed_today.plus(amount);
    }

    /// Whether every balance of the statement would stay within the limit of an amount.
    pub fn has_room_for(&self, amount: Micros) -> bool {
        self.balance.plus(self.billed_today).plus(amount) <= Micros::LIMIT
    }

    /// `micros` is negative for a withdrawal. The caller has checked the balance.
    pub fn transfer(&mut self, kind: StatementLineKind, micros: i64, transfer: Transfer) {
        self.balance = Micros::clamped(self.balance.get() + micros);
        self.statement.push(self.today, kind, micros, Some(transfer));
    }

    /// Its zone's day, if that is a later one.
    pub fn next_day(&self, calendar: &Calendar) -> Option<BudgetDay> {
        calendar.today(&self.zone).map(|it| it.date).filter(|day| *day > self.today)
    }

    pub fn begin_day(&mut self, day: BudgetDay) {
        let billed = std::mem::take(&mut self.billed_today);
        if billed > Micros::ZERO {
            self.statement.push(self.today, StatementLineKind::Bills, -billed.get(), None);
        }
        self.today = day;
    }

    /// Goes back to the calendar's day, and dates the lines of later days to it.
    pub fn rewind(&mut self, calendar: &Calendar) {
        self.today = calendar.today(&self.zone).map_or(self.today, |it| it.date.min(self.today));
        self.statement.rewind(self.today);
    }
}
