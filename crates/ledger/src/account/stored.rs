//! An account as checkpoint records.

use allot_auction::{BidderId, Micros, Weight};
use allot_wire::BudgetDay;
use allot_wire::pb::{StoredAccount, StoredDay, StoredHold};

use super::{Account, Hold, Row, Steering, Terms};
use crate::record::{Change, Key, Kind};

impl Account {
    pub fn save(&mut self, changes: &mut Vec<Change>) {
        let holds = self.holds.iter().map(|hold| StoredHold {
            until: hold.until,
            day: hold.day.0,
            amount_micros: hold.amount.get(),
        });
        let stored = StoredAccount {
            lifetime_budget_micros: self.terms.lifetime_budget.map(Micros::get),
            billing: self.terms.billing.into(),
            time_zone: self.terms.zone.clone(),
            paused: self.terms.paused,
            start_time: self.terms.start,
            end_time: self.terms.end,
            deleted: self.deleted,
            revision: self.revision,
            today: Some((&self.today).into()),
            day_time_zone: self.day_zone.clone(),
            earliest_next_day: self.earliest_next_day,
            billed_total_micros: self.billed_total.get(),
            next_serial: self.next_serial,
            holds: holds.collect(),
            paced: self.terms.paced,
            weight_ppm: self.steering.weight.ppm(),
            weight_age: self.steering.age,
            weighed_at_micros: self.steering.weighed_at.get(),
        };
        changes.push(Key::of_bidder(Kind::Account, &self.id, 0).with(Some(&stored)));
        for day in std::mem::take(&mut self.unsaved_days) {
            let key = Key::of_bidder(Kind::Day, &self.id, day.0 as u64);
            changes.push(key.with(self.past.get(&day).map(StoredDay::from).as_ref()));
        }
    }

    pub fn load(id: BidderId, stored: StoredAccount) -> Self {
        let holds = stored.holds.iter().map(|hold| Hold {
            until: hold.until,
            day: BudgetDay(hold.day),
            amount: Micros::clamped(hold.amount_micros),
        });
        let today = Row::from(stored.today.unwrap_or_default());
        Self {
            holds: holds.collect(),
            terms: Terms {
                lifetime_budget: stored.lifetime_budget_micros.map(Micros::clamped),
                billing: stored.billing(),
                zone: stored.time_zone,
                paused: stored.paused,
                paced: stored.paced,
                start: stored.start_time,
                end: stored.end_time,
            },
            deleted: stored.deleted,
            revision: stored.revision,
            today,
            earliest_next_day: stored.earliest_next_day,
            billed_total: Micros::clamped(stored.billed_total_micros),
            next_serial: stored.next_serial,
            steering: Steering {
                weight: Weight::from_ppm(stored.weight_ppm),
                age: stored.weight_age,
                weighed_at: Micros::clamped(stored.weighed_at_micros),
            },
            ..Self::new(id, &stored.day_time_zone, today.day)
        }
    }

    pub fn load_day(&mut self, stored: StoredDay) {
        self.past.insert(BudgetDay(stored.day), stored.into());
    }
}

impl From<&Row> for StoredDay {
    fn from(row: &Row) -> Self {
        Self {
            day: row.day.0,
            budget_micros: row.budget.get(),
            showings: row.showings,
            clicks: row.clicks,
            billed_micros: row.billed.get(),
            unbilled_micros: row.unbilled.get(),
        }
    }
}

impl From<StoredDay> for Row {
    fn from(stored: StoredDay) -> Self {
        Self {
            day: BudgetDay(stored.day),
            budget: Micros::clamped(stored.budget_micros),
            showings: stored.showings,
            clicks: stored.clicks,
            billed: Micros::clamped(stored.billed_micros),
            unbilled: Micros::clamped(stored.unbilled_micros),
        }
    }
}
