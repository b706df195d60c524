//! Log time: how it passes, and how an operator takes it back after clocks ran ahead.
//!
//! Tokens, holds and billed events go by *token time*, which never goes back, since an expired token
//! that came back to life could be billed again. It is log time plus all that repairs have taken off.

use allot_wire::pb::{Entry, ZoneDay};

use crate::Ledger;
use crate::calendar::Calendar;
use crate::window::window_of;

impl Ledger {
    pub fn now(&self) -> i64 {
        self.now
    }

    pub(crate) fn token_time(&self) -> i64 {
        self.now + self.rewound
    }

    /// Applies what an entry says of time, before its command.
    pub(crate) fn advance(&mut self, entry: &mut Entry) {
        let step = (entry.time - self.now).max(0);
        self.steady +=
            if entry.manual_clock { step } else { step.clamp(entry.stalled_second.into(), 1) };
        self.plans.forget(self.steady);
        self.verdicts.forget(self.steady);
        if let Some(end) = entry.window_end.take() {
            self.begin_window(end);
        }
        self.pass_time(entry.time, std::mem::take(&mut entry.days));
    }

    pub(crate) fn pass_time(&mut self, time: i64, days: Vec<ZoneDay>) {
        let before = self.token_time();
        self.now = self.now.max(time);
        if self.calendar.learn(days) {
            self.accounts.begin_days(&self.calendar, self.version);
            self.accounts.touch_all();
        }
        if self.token_time() > before {
            self.accounts.lapse_holds(self.token_time());
            self.serials.forget(before, self.token_time());
        }
    }

    /// Goes back to an earlier time, on which each zone has these days. Returns how far that was.
    pub(crate) fn rewind(&mut self, time: i64, days: Vec<ZoneDay>) -> i64 {
        let mut calendar = Calendar::default();
        calendar.learn(days);
        // A zone may have come into use since the entry was made.
        let is_whole = self.calendar.days().all(|day| calendar.today(&day.zone).is_some());
        if time >= self.now || !is_whole {
            return 0;
        }
        let seconds = self.now - time;
        (self.now, self.window, self.calendar) = (time, window_of(time), calendar);
        self.rewound += seconds;
        self.accounts.rewind(&self.calendar);
        seconds
    }
}
