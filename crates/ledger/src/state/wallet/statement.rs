//! All that has gone into and out of a wallet. It is kept for ever, so a key never counts twice.

use std::ops::Range;

use allot_api::v1::StatementLineKind;
use allot_auction::Micros;
use allot_protocol::BudgetDay;
use foldhash::HashMap;

#[derive(Debug)]
pub struct Line {
    pub day: BudgetDay,
    pub kind: StatementLineKind,
    /// Negative for bills and withdrawals.
    pub micros: i64,
    /// The sum of the lines up to and including this one.
    pub balance: i64,
    /// `None` for a day's bills.
    pub transfer: Option<Box<Transfer>>,
}

/// What is known of a credit, a withdrawal or a refund, besides its amount.
#[derive(Clone, Debug, Default)]
pub struct Transfer {
    pub time: i64,
    pub key: String,
    pub reason: String,
    /// Of a refund.
    pub bidder_id: String,
}

#[derive(Debug, Default)]
pub struct Statement {
    lines: Vec<Line>,
    /// The credits and withdrawals. A refund's key is its bidder's.
    by_key: HashMap<String, usize>,
    last_bills: Micros,
    /// How many lines the last checkpoint has as they are.
    saved: usize,
}

impl Statement {
    /// Oldest first. Their days never fall.
    pub fn lines(&self) -> &[Line] {
        &self.lines
    }

    pub fn with_key(&self, key: &str) -> Option<&Line> {
        self.by_key.get(key).map(|at| &self.lines[*at])
    }

    /// Those of the last day that had any.
    pub fn last_bills(&self) -> Micros {
        self.last_bills
    }

    /// The sum of the first `count` lines.
    pub fn balance_after(&self, count: usize) -> i64 {
        self.lines[..count].last().map_or(0, |line| line.balance)
    }

    pub fn push(
        &mut self,
        day: BudgetDay,
        kind: StatementLineKind,
        micros: i64,
        transfer: Option<Transfer>,
    ) {
        match (kind, &transfer) {
            (StatementLineKind::Bills, _) => {
                self.last_bills = Micros::clamped(micros.saturating_neg())
            }
            (StatementLineKind::Refund, _) | (_, None) => {}
            (_, Some(transfer)) => drop(self.by_key.insert(transfer.key.clone(), self.lines.len())),
        }
        let balance = self.balance_after(self.lines.len()).saturating_add(micros);
        self.lines.push(Line { day, kind, micros, balance, transfer: transfer.map(Box::new) });
    }

    pub(super) fn rewind(&mut self, today: BudgetDay) {
        let first = self.lines.partition_point(|line| line.day <= today);
        self.lines[first..].iter_mut().for_each(|line| line.day = today);
        self.saved = self.saved.min(first);
    }

    /// Takes the times that are after `now` back to it.
    pub fn redate(&mut self, now: i64) {
        for (at, line) in self.lines.iter_mut().enumerate() {
            if let Some(transfer) = line.transfer.as_mut().filter(|transfer| transfer.time > now) {
                transfer.time = now;
                self.saved = self.saved.min(at);
            }
        }
    }

    pub fn mark_unsaved(&mut self) {
        self.saved = 0;
    }

    /// The places of the lines that have changed since the last call.
    pub fn take_unsaved(&mut self) -> Range<usize> {
        std::mem::replace(&mut self.saved, self.lines.len())..self.lines.len()
    }
}
