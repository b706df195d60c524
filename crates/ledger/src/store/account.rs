//! An account as checkpoint records.

use allot_api::v1::Pacing;
use allot_auction::{BidderId, Micros, Weight};
use allot_protocol::pb::{StoredAccount, StoredDay, StoredHold, StoredPace};
use allot_protocol::{BudgetDay, UserKey};

use super::{Change, Key, RecordKind, breakdown};
use crate::state::account::{Account, AdaptiveState, DayTotals, Figures, Hold, SmoothState};

/// Adds the account's record, and those of its days, breakdowns and refunds that have changed.
pub fn save(account: &mut Account, changes: &mut Vec<Change>) {
    let Account {
        id,
        terms,
        deleted,
        revision,
        today,
        day_zone,
        earliest_next_day,
        past,
        unsaved_days,
        billed_total,
        next_serial,
        holds,
        adaptive,
        smooth,
        user_key,
        token_lag,
        refunded_total,
        refunds,
        breakdowns,
        wallet: _,
    } = account;
    let holds = holds.iter().map(|hold| StoredHold {
        until: hold.until,
        day: hold.day.0,
        amount_micros: hold.amount.get(),
    });
    let stored = StoredAccount {
        deleted: *deleted,
        token_lag_seconds: *token_lag,
        revision: *revision,
        today: Some((&*today).into()),
        day_time_zone: day_zone.clone(),
        earliest_next_day: *earliest_next_day,
        billed_total_micros: billed_total.get(),
        refunded_total_micros: refunded_total.get(),
        next_serial: *next_serial,
        holds: holds.collect(),
        weight_ppm: adaptive.weight.ppm(),
        weight_age: adaptive.age,
        weighed_at_micros: adaptive.weighed_at.get(),
        smooth: (terms.pacing == Pacing::Smooth)
            .then(|| StoredPace { time: smooth.time, due_micros: smooth.due.get() }),
        user_key: user_key.as_ref().map(|key| key.0.into()).unwrap_or_default(),
        ..(&*terms).into()
    };
    changes.push(Key::of_bidder(RecordKind::Account, id, 0).with(Some(&stored)));
    for day in std::mem::take(unsaved_days) {
        let key = Key::of_bidder(RecordKind::Day, id, day.0 as u64);
        changes.push(key.with(past.get(&day).map(StoredDay::from).as_ref()));
    }
    breakdown::save(id, breakdowns, changes);
    if let Some(refunds) = refunds {
        for at in refunds.take_unsaved() {
            changes.push(
                Key::of_bidder(RecordKind::Refund, id, at as u64).with(refunds.all().get(at)),
            );
        }
    }
}

/// Without what has records of its own.
pub fn load(id: BidderId, stored: StoredAccount) -> Account {
    let holds = stored.holds.iter().map(|hold| Hold {
        until: hold.until,
        day: BudgetDay(hold.day),
        amount: Micros::clamped(hold.amount_micros),
    });
    Account {
        id,
        terms: (&stored).into(),
        holds: holds.collect(),
        deleted: stored.deleted,
        token_lag: stored.token_lag_seconds,
        revision: stored.revision,
        today: stored.today.unwrap_or_default().into(),
        day_zone: stored.day_time_zone,
        earliest_next_day: stored.earliest_next_day,
        past: Default::default(),
        unsaved_days: Default::default(),
        billed_total: Micros::clamped(stored.billed_total_micros),
        next_serial: stored.next_serial,
        refunded_total: Micros::clamped(stored.refunded_total_micros),
        refunds: None,
        breakdowns: Default::default(),
        wallet: None,
        smooth: stored.smooth.map_or_else(SmoothState::default, |it| SmoothState {
            time: it.time,
            due: Micros::clamped(it.due_micros),
        }),
        user_key: UserKey::from_bytes(&stored.user_key).map(Box::new),
        adaptive: AdaptiveState {
            weight: Weight::from_ppm(stored.weight_ppm),
            age: stored.weight_age,
            weighed_at: Micros::clamped(stored.weighed_at_micros),
        },
    }
}

pub fn load_day(account: &mut Account, stored: StoredDay) {
    account.past.insert(BudgetDay(stored.day), stored.into());
}

impl From<&DayTotals> for StoredDay {
    fn from(totals: &DayTotals) -> Self {
        let Figures { placements, billed, impressions, clicks, conversions, value, refunded } =
            totals.figures;
        Self {
            day: totals.day.0,
            budget_micros: totals.budget.get(),
            placements,
            impressions,
            clicks,
            conversions,
            billed_micros: billed.get(),
            value_micros: value.get(),
            refunded_micros: refunded.get(),
            unbilled_micros: totals.unbilled.get(),
        }
    }
}

impl From<StoredDay> for DayTotals {
    fn from(stored: StoredDay) -> Self {
        Self {
            day: BudgetDay(stored.day),
            budget: Micros::clamped(stored.budget_micros),
            figures: Figures {
                placements: stored.placements,
                impressions: stored.impressions,
                clicks: stored.clicks,
                conversions: stored.conversions,
                billed: Micros::clamped(stored.billed_micros),
                value: Micros::clamped(stored.value_micros),
                refunded: Micros::clamped(stored.refunded_micros),
            },
            unbilled: Micros::clamped(stored.unbilled_micros),
        }
    }
}
