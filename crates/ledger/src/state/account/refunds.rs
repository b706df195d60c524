//! A bidder's refunds. They are kept for ever, so neither a key nor a placement counts twice.

use std::ops::Range;

use allot_protocol::BudgetDay;
use allot_protocol::pb::StoredRefund;
use foldhash::HashMap;

#[derive(Debug, Default)]
pub struct Refunds {
    all: Vec<StoredRefund>,
    by_key: HashMap<String, usize>,
    by_serial: HashMap<u64, usize>,
    /// How many the last checkpoint has.
    saved: usize,
}

impl Refunds {
    /// Oldest first.
    pub fn all(&self) -> &[StoredRefund] {
        &self.all
    }

    pub fn with_key(&self, key: &str) -> Option<&StoredRefund> {
        self.by_key.get(key).map(|at| &self.all[*at])
    }

    pub fn of_placement(&self, serial: u64) -> Option<&StoredRefund> {
        self.by_serial.get(&serial).map(|at| &self.all[*at])
    }

    pub fn push(&mut self, stored: StoredRefund) {
        self.by_key.extend(stored.refund.as_ref().map(|it| (it.key.clone(), self.all.len())));
        self.by_serial.extend(stored.serial.map(|serial| (serial, self.all.len())));
        self.all.push(stored);
    }

    /// Dates those that are after `now` to now.
    pub fn redate(&mut self, today: BudgetDay, now: i64) {
        for (at, stored) in self.all.iter_mut().enumerate() {
            if let Some(refund) = stored.refund.as_mut().filter(|refund| refund.time > now) {
                (refund.time, refund.day) = (now, today.to_string());
                self.saved = self.saved.min(at);
            }
        }
    }

    pub fn mark_unsaved(&mut self) {
        self.saved = 0;
    }

    /// The places of those that are new since the last call.
    pub fn take_unsaved(&mut self) -> Range<usize> {
        std::mem::replace(&mut self.saved, self.all.len())..self.all.len()
    }
}
