//! Windows: the three minutes after which traffic is counted and weights are set.

use allot_auction::{Policy, Weight};
use allot_wire::pb::{NewWeight, WindowEnd};

use crate::Ledger;

/// It divides a quarter of an hour, so every zone's midnight begins a window.
pub const WINDOW_SECONDS: i64 = 180;
pub const DAY_SECONDS: i64 = 24 * 3600;

pub fn window_of(time: i64) -> i64 {
    time.div_euclid(WINDOW_SECONDS)
}

impl Ledger {
    /// What an entry at `time` must carry, if that is past the open window. The leader alone calls
    /// this: weights take floats to compute, so replicas get them ready made. `queries` is how many
    /// it has scored in the open window.
    pub fn end_window(&self, time: i64, queries: u64) -> Option<WindowEnd> {
        let next = window_of(time);
        let adapts = self.settings.rules().policy() == Policy::Adaptive;
        (next > self.window).then(|| WindowEnd {
            next,
            queries,
            weights: if adapts { self.new_weights(next) } else { Vec::new() },
        })
    }

    /// Leaves out the bidders for which nothing changes, such as those that have yet to win.
    fn new_weights(&self, next: i64) -> Vec<NewWeight> {
        let outlook = self.traffic.outlook();
        let active = self.accounts.iter().filter(|it| it.inactive(self.now).is_none());
        let weights = active.filter_map(|account| {
            let hours = account.hours(&self.calendar);
            let first = self.window.max(window_of(hours.start));
            let window = outlook.window(first..next, window_of(hours.end - 1) + 1)?;
            let (purse, old) = (account.purse(), account.steering);
            let weight =
                old.weight.after(window, purse.spent().minus(old.weighed_at), &purse, old.age);
            (weight != old.weight || purse.spent() != old.weighed_at).then(|| NewWeight {
                bidder_id: account.id.to_string(),
                day: account.today.day.0,
                weight_ppm: weight.ppm(),
            })
        });
        weights.collect()
    }

    pub(crate) fn begin_window(&mut self, end: WindowEnd) {
        if end.next <= self.window {
            return;
        }
        self.traffic.learn(self.window..end.next, end.queries);
        self.window = end.next;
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
}
