//! How one budget day gives way to the next.

use allot_protocol::BudgetDay;
use allot_protocol::limits::REPORT_DAYS;

use super::{Account, AdaptiveState, DayTotals};
use crate::state::calendar::Calendar;

/// A repair of the time leaves a day that is this near, as one can rightly be after a change of zone.
const NEAR_DAYS: i32 = 2;

impl Account {
    /// Whether the zone has passed the midnight that ends today.
    pub(super) fn day_is_over(&self, calendar: &Calendar) -> bool {
        calendar.today(&self.day_zone).is_some_and(|current| {
            current.date > self.today.day && current.start >= self.earliest_next_day
        })
    }

    pub(super) fn begin_day(&mut self, calendar: &Calendar, version: u32) {
        let Some(current) = calendar.today(&self.day_zone) else { return };
        let day = current.date;
        let fresh = DayTotals { day, budget: self.today.budget, ..DayTotals::default() };
        let ended = std::mem::replace(&mut self.today, fresh);
        self.adaptive = AdaptiveState::default();
        self.smooth = Default::default();
        if ended.is_used() {
            *self.totals_mut(ended.day) = ended;
        }
        let oldest = match version {
            ..2 => BudgetDay(day.0 - REPORT_DAYS as i32),
            // By count and not by date, so that clocks that are years ahead erase no report.
            _ => *self.past.keys().rev().take(REPORT_DAYS as usize).min().unwrap_or(&day),
        };
        let kept = self.past.split_off(&oldest);
        self.unsaved_days.extend(std::mem::replace(&mut self.past, kept).into_keys());
        if self.day_zone != self.terms.zone {
            // This day lasts as long as it would have in the old zone, then runs on to the new
            // zone's midnight. It is never short, so changing zones back and forth gains nothing.
            self.day_zone.clone_from(&self.terms.zone);
            self.earliest_next_day = current.end;
        }
    }

    /// Goes back to the calendar's day. What was spent on later days counts as spent on this one, so
    /// no budget is refilled. A near day goes on instead, or its budget would be given twice.
    pub(super) fn rewind(&mut self, calendar: &Calendar) {
        let Some(current) = calendar.today(&self.day_zone) else { return };
        let day = current.date;
        if self.today.day.0 <= day.0 + NEAR_DAYS {
            return;
        }
        self.today.day = day;
        self.breakdowns.drop_from(day);
        for (later, totals) in self.past.split_off(&day) {
            self.unsaved_days.insert(later);
            self.today.figures.add(totals.figures);
            self.today.unbilled = self.today.unbilled.plus(totals.unbilled);
        }
        self.holds.iter_mut().for_each(|hold| hold.day = hold.day.min(day));
        self.earliest_next_day = 0;
        self.restart_weight();
        self.restart_pace(current.start);
    }
}
