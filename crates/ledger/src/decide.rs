//! The one place that decides what a request id gets.
//!
//! Routers propose plans, and the first for each attempt stands. A plan is replaced only by the
//! next attempt, and never once all its slots are confirmed.

use allot_auction::{AT_ONCE, warm};
use allot_wire::Decision;
use allot_wire::pb::{Decisions, Plan, Ruling, Rulings, ruling};
use prost::Message;

use crate::Ledger;

impl Ledger {
    pub(crate) fn decide(&mut self, decisions: &Decisions) -> Rulings {
        let (decisions, mut rulings) = (decisions.iter().collect::<Vec<_>>(), Vec::new());
        for some in decisions.chunks(AT_ONCE) {
            warm(some.iter().map(|it| self.plans.get((it.key.high, it.key.low))));
            rulings.extend(some.iter().map(|it| Ruling { kind: Some(self.rule(*it)) }));
        }
        Rulings { rulings }
    }

    fn rule(&mut self, Decision { key, plan, replaces }: Decision<'_>) -> ruling::Kind {
        match self.plans.get((key.high, key.low)) {
            Some(current) => {
                let [current, plan] =
                    [current, plan].map(|it| Plan::decode(it).unwrap_or_default());
                let is_final = current.slots.iter().all(|slot| slot.debt.is_none());
                let follows = current.origin == plan.origin && current.attempt + 1 == plan.attempt;
                if is_final || !follows {
                    return ruling::Kind::Overruled(current);
                }
            }
            None if replaces => return ruling::Kind::Forgotten(true),
            None if self.plans.len() >= self.settings.max_request_ids as usize => {
                return ruling::Kind::Full(true);
            }
            None => {}
        }
        let until = self.steady + i64::from(self.settings.request_id_window_seconds);
        self.plans.put((key.high, key.low), plan, until);
        ruling::Kind::Accepted(true)
    }
}
