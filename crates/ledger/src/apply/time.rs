//! How log time passes, and how an operator takes it back after clocks ran ahead.

use allot_auction::{Policy, Weight};
use allot_protocol::pb::{Entry, IntervalEnd, ZoneDay};

use crate::Ledger;
use crate::state::calendar::Calendar;
use crate::state::interval::interval_of;
use crate::store::days_of;

impl Ledger {
    /// Applies what an entry says of time, before its command.
    pub(super) fn advance(&mut self, entry: &mut Entry) {
        let step = (entry.time - self.now).max(0);
        self.monotonic +=
            if entry.manual_clock { step } else { step.clamp(entry.stalled_second.into(), 1) };
        self.request_ids.expire(self.monotonic);
        self.charge_results.expire(self.monotonic);
        if let Some(end) = entry.interval_end.take() {
            self.begin_interval(end);
        }
        self.pass_time(entry.time, std::mem::take(&mut entry.days));
        self.frequency.expire(self.token_time());
    }

    fn begin_interval(&mut self, end: IntervalEnd) {
        if end.next <= self.interval {
            return;
        }
        self.traffic.learn(self.interval..end.next, end.queries, self.version);
        self.interval = end.next;
        self.learning.epoch += u64::from(self.settings.learns());
        // A new policy or a new day may have been logged, but not applied, when the leader looked.
        if self.settings.rules().policy() != Policy::Adaptive {
            return;
        }
        for new in end.weights {
            let bidder = self.accounts.find(&new.bidder_id);
            if let Some(bidder) = bidder.filter(|it| self.accounts[*it].today.day.0 == new.day) {
                self.accounts.edit(bidder, |it| it.set_weight(Weight::from_ppm(new.weight_ppm)));
            }
        }
    }

    pub(super) fn pass_time(&mut self, time: i64, days: Vec<ZoneDay>) {
        let before = self.token_time();
        self.now = self.now.max(time);
        if self.calendar.learn(days_of(days)) {
            self.begin_days();
            self.accounts.mark_all_changed();
        }
        if self.token_time() > before {
            self.accounts.lapse_holds(self.token_time());
            self.serials.expire(before, self.token_time());
        }
    }

    /// A day that ended between two parts of a move or a restore would come before records that are
    /// older. So what is half loaded waits for its last part.
    pub(super) fn begin_days(&mut self) {
        let waits = self.version >= 3;
        if waits && self.is_restoring() {
            return;
        }
        let layout = self.layout().filter(|_| waits && self.is_half_loaded()).cloned();
        let is_whole = |partition| {
            layout.as_ref().is_none_or(|layout| layout.owner(partition).0 == layout.shard as usize)
        };
        self.accounts.begin_days(
            &self.calendar,
            self.version,
            self.settings.breakdown_days(),
            is_whole,
        );
    }

    /// Goes back to an earlier time, on which each zone has these days. Returns how far that was.
    pub(super) fn rewind(&mut self, time: i64, days: Vec<ZoneDay>) -> i64 {
        let mut calendar = Calendar::default();
        calendar.learn(days_of(days));
        // A zone may have come into use since the entry was made.
        let is_whole = self.calendar.days().all(|(zone, _)| calendar.today(zone).is_some());
        if time >= self.now || !is_whole {
            return 0;
        }
        // The later parts would be of another time than the earlier ones, so the copy begins again.
        if self.version >= 3 && self.is_half_loaded() {
            self.drop_arrival();
        }
        let seconds = self.now - time;
        (self.now, self.interval, self.calendar) = (time, interval_of(time), calendar);
        self.rewound += seconds;
        self.learning.epoch += u64::from(self.settings.learns());
        self.accounts.rewind(&self.calendar);
        if self.version >= 3 {
            self.accounts.redate_transfers(&self.calendar, time);
        }
        self.history.rewind(time);
        seconds
    }
}
