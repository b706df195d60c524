//! A wallet as checkpoint records.

use allot_api::v1::StatementLineKind;
use allot_auction::Micros;
use allot_protocol::BudgetDay;
use allot_protocol::pb::{StoredLine, StoredLines, StoredWallet};

use super::{Change, Key, RecordKind};
use crate::state::wallet::{Line, Transfer, Wallet};

const PAGE_LINES: usize = 32;

/// Adds the wallet's record, and the pages of its statement that have changed.
pub fn save(wallet: &mut Wallet, changes: &mut Vec<Change>) {
    let stored = StoredWallet {
        time_zone: wallet.zone.clone(),
        low_balance_micros: wallet.low_balance.map(Micros::get),
        balance_micros: wallet.balance.get(),
        day: wallet.today.0,
        billed_today_micros: wallet.billed_today.get(),
    };
    changes.push(Key::of_wallet(RecordKind::Wallet, &wallet.id, 0).with(Some(&stored)));
    let Some(first) = wallet.statement.take_unsaved().next() else { return };
    let pages = wallet.statement.lines().chunks(PAGE_LINES).enumerate();
    for (number, lines) in pages.skip(first / PAGE_LINES) {
        let page = StoredLines { lines: lines.iter().map(stored_line).collect() };
        changes.push(
            Key::of_wallet(RecordKind::Statement, &wallet.id, number as u64).with(Some(&page)),
        );
    }
}

fn stored_line(line: &Line) -> StoredLine {
    let Transfer { time, key, reason, bidder_id } =
        line.transfer.as_deref().cloned().unwrap_or_default();
    StoredLine {
        day: line.day.0,
        kind: line.kind.into(),
        amount_micros: line.micros,
        time,
        key,
        reason,
        bidder_id,
    }
}

pub fn load(wallet: &mut Wallet, stored: StoredWallet) {
    let StoredWallet { time_zone, low_balance_micros, balance_micros, day, billed_today_micros } =
        stored;
    (wallet.zone, wallet.today) = (time_zone, BudgetDay(day));
    wallet.low_balance = low_balance_micros.map(Micros::clamped);
    [wallet.balance, wallet.billed_today] =
        [balance_micros, billed_today_micros].map(Micros::clamped);
}

/// Call in key order.
pub fn load_lines(wallet: &mut Wallet, stored: StoredLines) {
    for line in stored.lines {
        let (kind, StoredLine { day, amount_micros, time, key, reason, bidder_id, .. }) =
            (line.kind(), line);
        let transfer =
            (kind != StatementLineKind::Bills).then_some(Transfer { time, key, reason, bidder_id });
        wallet.statement.push(BudgetDay(day), kind, amount_micros, transfer);
    }
    wallet.statement.take_unsaved();
}
