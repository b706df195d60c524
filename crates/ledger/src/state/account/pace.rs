//! How a bidder's spend is spread over its day: by its schedule, by pacing, and by the weight of
//! `adaptive`.

use std::ops::Range;

use allot_api::v1::Pacing;
use allot_auction::{Funds, Micros, PriceLead, Weight};

use super::Account;
use crate::state::calendar::Calendar;
use crate::state::interval::{DAY_SECONDS, INTERVAL_SECONDS, interval_of};
use crate::state::traffic::Traffic;

/// Smooth pacing lets a bidder run ahead by one of this many parts of the day's money.
const LEAD_PARTS: i64 = 20;

/// The time, and what it means in each zone and for traffic.
#[derive(Clone, Copy)]
pub struct Moment<'a> {
    pub now: i64,
    pub calendar: &'a Calendar,
    pub traffic: &'a Traffic,
}

/// What smooth pacing keeps for a bidder.
#[derive(Clone, Copy, Debug, Default)]
pub struct SmoothState {
    /// What was due by the start of the last interval in which it was charged, and when that was.
    pub due: Micros,
    pub time: i64,
}

/// What `adaptive` keeps for a bidder. It starts afresh each day.
#[derive(Clone, Copy, Debug, Default)]
pub struct AdaptiveState {
    pub weight: Weight,
    /// How many times the weight has been set.
    pub age: u32,
    /// What was billed or held at the last of them.
    pub weighed_at: Micros,
}

impl Account {
    /// The part of its budget day in which the bidder runs.
    pub fn hours(&self, calendar: &Calendar) -> Range<i64> {
        let Some(day) = calendar.today(&self.day_zone) else { return 0..0 };
        let (mut start, mut end) = (day.start, day.end);
        // The day on which a change of zone takes over is longer than the calendar's.
        if start < self.earliest_next_day {
            start = self.earliest_next_day - DAY_SECONDS;
            end += if end < self.earliest_next_day { DAY_SECONDS } else { 0 };
        }
        start.max(self.terms.start.unwrap_or(start))..end.min(self.terms.end.unwrap_or(end))
    }

    pub(super) fn is_scheduled(&self, Moment { now, calendar, .. }: Moment<'_>) -> bool {
        self.terms.schedule.as_ref().is_none_or(|schedule| {
            let today = calendar.today(&self.terms.zone);
            today.is_some_and(|day| day.scheduled(schedule).any(|span| span.contains(&now)))
        })
    }

    /// The traffic that is expected in a span of its day, while its schedule lets it run.
    pub fn traffic_in(
        &self,
        span: Range<i64>,
        Moment { calendar, traffic, .. }: Moment<'_>,
    ) -> i64 {
        let within =
            |it: Range<i64>| traffic.between(it.start.max(span.start)..it.end.min(span.end));
        match self
            .terms
            .schedule
            .as_ref()
            .and_then(|it| Some((it, calendar.today(&self.terms.zone)?)))
        {
            Some((schedule, day)) => day.scheduled(schedule).map(within).sum(),
            None => within(span.clone()),
        }
    }

    /// Its money after pacing, which releases each interval's money as that begins.
    #[inline]
    pub fn funds_at(&self, moment: Moment<'_>) -> Funds {
        let (released, lead) = match self.terms.pacing {
            Pacing::Unspecified | Pacing::Asap => return self.funds(),
            Pacing::Even => (self.released_evenly(moment), PriceLead::default()),
            Pacing::Smooth => self.released_smoothly(moment),
        };
        let left = self.left().min(released.minus(self.committed()));
        Funds::new(self.today.budget, self.committed(), left).with_lead(lead)
    }

    fn released_evenly(&self, Moment { now, calendar, .. }: Moment<'_>) -> Micros {
        let hours = self.hours(calendar);
        let length = (hours.end - hours.start).max(1);
        let passed = ((interval_of(now) + 1) * INTERVAL_SECONDS - hours.start).clamp(0, length);
        Micros::clamped((self.today.budget.get() as i128 * passed as i128 / length as i128) as i64)
    }

    fn released_smoothly(&self, moment: Moment<'_>) -> (Micros, PriceLead) {
        let ((start, due), most) = (self.due_now(moment), self.money_today());
        let by_the_end = self.due_after(due, start..start + INTERVAL_SECONDS, moment);
        let released = due.plus(Micros::clamped(most.get() / LEAD_PARTS)).max(by_the_end);
        (released, PriceLead { due: by_the_end, most })
    }

    /// All that it can spend today, under both budgets.
    fn money_today(&self) -> Micros {
        self.committed().plus(self.left())
    }

    /// The start of the interval, and what was due by then. A bidder that is behind has no more due
    /// than it has spent, so what it has missed is spread over the rest of the day.
    fn due_now(&self, moment: Moment<'_>) -> (i64, Micros) {
        let (start, SmoothState { due, time, .. }) =
            (interval_of(moment.now) * INTERVAL_SECONDS, self.smooth);
        (
            start,
            if time == start {
                due
            } else {
                self.due_after(due, time..start, moment).min(self.committed())
            },
        )
    }

    /// Adds a span's share of the money that is not yet due.
    fn due_after(&self, due: Micros, span: Range<i64>, moment: Moment<'_>) -> Micros {
        let hours = self.hours(moment.calendar);
        let start = span.start.max(hours.start);
        let [part, rest] = [span.end.min(hours.end), hours.end]
            .map(|end| i128::from(self.traffic_in(start..end, moment)));
        let money = i128::from(self.money_today().minus(due).get());
        due.plus(Micros::clamped((money * part).checked_div(rest).unwrap_or(money) as i64))
    }

    /// Call before a charge.
    #[inline]
    pub fn note_due(&mut self, moment: Moment<'_>) {
        if self.terms.pacing == Pacing::Smooth {
            (self.smooth.time, self.smooth.due) = self.due_now(moment);
        }
    }

    /// Lets smooth pacing begin with the money that is left now.
    pub fn restart_pace(&mut self, now: i64) {
        (self.smooth.time, self.smooth.due) =
            (interval_of(now) * INTERVAL_SECONDS, self.committed());
    }

    pub fn set_weight(&mut self, weight: Weight) {
        let age = self.adaptive.age.saturating_add(1);
        self.adaptive = AdaptiveState { weight, age, weighed_at: self.committed() };
    }

    pub(super) fn restart_weight(&mut self) {
        self.adaptive = AdaptiveState { weighed_at: self.committed(), ..AdaptiveState::default() };
    }
}
