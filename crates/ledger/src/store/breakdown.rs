//! A bidder's breakdowns as checkpoint records.
//!
//! A page's number in its key is the day (32 bits), the dimension (8) and the page (24).

use allot_auction::{BidderId, Micros};
use allot_protocol::pb::StoredRows;
use allot_protocol::{BudgetDay, push_sparse};

use super::{BadRecord, Change, Key, RecordKind};
use crate::state::account::Figures;
use crate::state::breakdown::{Breakdowns, Dimension, Row, Unsaved};

pub fn save(id: &BidderId, breakdowns: &mut Breakdowns, changes: &mut Vec<Change>) {
    breakdowns.save(|unsaved| {
        changes.push(match unsaved {
            Unsaved::Page { day, dimension, number, rows } => {
                let number =
                    u64::from(day.0 as u32) << 32 | (dimension as u64) << 24 | number as u64;
                Key::of_bidder(RecordKind::Breakdown, id, number)
                    .with(rows.map(stored_rows).as_ref())
            }
            Unsaved::Name((Dimension::Wallet, key), name) => {
                Key::of_bidder(RecordKind::FormerWallet, id, key).with(name)
            }
            Unsaved::Name((_, key), name) => {
                Key::of_bidder(RecordKind::FormerBid, id, key).with(name)
            }
        })
    });
}

fn stored_rows((start_time, rows): (i64, &[Row])) -> StoredRows {
    let keys = rows.iter().map(|row| row.key).collect();
    let mut stored = StoredRows { start_time, keys, ..StoredRows::default() };
    for (at, row) in rows.iter().enumerate() {
        let Figures { placements, billed, impressions, clicks, conversions, value, refunded } =
            row.figures();
        push_sparse(&mut stored.placements, at, placements);
        push_sparse(&mut stored.billed_micros, at, billed.get());
        push_sparse(&mut stored.impressions, at, impressions);
        push_sparse(&mut stored.clicks, at, clicks);
        push_sparse(&mut stored.conversions, at, conversions);
        push_sparse(&mut stored.value_micros, at, value.get());
        push_sparse(&mut stored.refunded_micros, at, refunded.get());
    }
    stored
}

/// Call in key order.
pub fn load(
    breakdowns: &mut Breakdowns,
    number: u64,
    stored: &StoredRows,
) -> Result<(), BadRecord> {
    let day = breakdowns.open(BudgetDay((number >> 32) as i32), || stored.start_time);
    let rows = day.rows.get_mut(usize::from((number >> 24) as u8)).ok_or(BadRecord::Key)?;
    for (at, key) in stored.keys.iter().enumerate() {
        let count = |list: &[u64]| list.get(at).copied().unwrap_or(0);
        let money = |list: &[i64]| Micros::clamped(list.get(at).copied().unwrap_or(0));
        let figures = Figures {
            placements: count(&stored.placements),
            billed: money(&stored.billed_micros),
            impressions: count(&stored.impressions),
            clicks: count(&stored.clicks),
            conversions: count(&stored.conversions),
            value: money(&stored.value_micros),
            refunded: money(&stored.refunded_micros),
        };
        rows.load(*key, figures);
    }
    Ok(())
}
