//! Judges wallets, refunds, conversions and breakdowns. It takes the bidders' days as right, since
//! `check` has held those to what the callers saw.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use allot_api::v1::{Billing, Breakdown, EventOutcome, ReportRow, StatementLineKind};

use super::business::order_value;
use super::{AuditedBidder, History, Ledgers, Market, Transfer, Violation};

/// `kept` has the tokens of the placements that the ledgers must have.
pub fn check(
    market: &Market,
    history: &History,
    kept: &BTreeSet<&str>,
    ledgers: &Ledgers,
) -> Result<(), Violation> {
    market.wallets().try_for_each(|id| check_statement(id, market, history, ledgers))?;
    market.scarce_wallets.iter().try_for_each(|id| check_moments(id, market, history, kept))?;
    for seller in &market.sellers {
        check_breakdowns(seller, history.early.contains(&seller.id), ledgers)?;
        check_conversions(seller, history, kept, ledgers)?;
    }
    Ok(())
}

/// The tries that concern a wallet.
fn transfers_of<'a>(
    wallet: &'a str,
    market: &'a Market,
    history: &'a History,
) -> impl Iterator<Item = &'a Transfer> + Clone {
    let is_member = move |id: &str| {
        market.sellers.iter().any(|it| it.id == id && it.wallet.as_deref() == Some(wallet))
    };
    history.transfers.iter().filter(move |it| {
        it.id == wallet || it.kind == StatementLineKind::Refund && is_member(&it.id)
    })
}

fn check_statement(
    id: &str,
    market: &Market,
    history: &History,
    ledgers: &Ledgers,
) -> Result<(), Violation> {
    let expect = |holds: bool, fault| {
        holds.then_some(()).ok_or(Violation::WrongStatement { wallet: id.into(), fault })
    };
    let (balance, statement) = &ledgers.books.wallets[id];
    let mut sum = statement.opening_balance_micros;
    expect(sum == 0, "it does not open at zero")?;
    for line in &statement.lines {
        sum += line.amount_micros;
        if sum < 0 {
            return Err(Violation::Overdrawn { wallet: id.into(), by: -sum });
        }
        expect(sum == line.balance_micros, "a line's balance is not the sum so far")?;
    }
    expect(
        [statement.closing_balance_micros, *balance] == [sum; 2],
        "it does not close at the balance",
    )?;

    let tries = transfers_of(id, market, history);
    let name = |it: &Transfer| (it.key.clone(), it.kind, it.micros);
    let tried: BTreeSet<_> = tries.clone().map(name).collect();
    let mut lines = BTreeSet::new();
    for line in statement.lines.iter().filter(|it| it.kind() != StatementLineKind::Bills) {
        let line = (line.key.clone(), line.kind(), line.amount_micros.abs());
        expect(tried.contains(&line), "nobody asked for a line")?;
        expect(lines.insert(line), "a key counts twice")?;
    }
    let must_be_there = |it: &&Transfer| it.acknowledged && !history.may_be_lost(id, it.span.start);
    expect(tries.filter(must_be_there).all(|it| lines.contains(&name(it))), "a line is lost")?;

    let sum_of = |kind| {
        statement
            .lines
            .iter()
            .filter(|line| line.kind() == kind)
            .map(|line| line.amount_micros)
            .sum::<i64>()
    };
    let [bills, refunds] = reported(id, market, history, ledgers);
    expect(bills.contains(&-sum_of(StatementLineKind::Bills)), "its bills are not the reports'")?;
    expect(refunds.contains(&sum_of(StatementLineKind::Refund)), "its refunds are not the reports'")
}

/// What a wallet's bills and refunds can be, going by the reports.
fn reported(
    id: &str,
    market: &Market,
    history: &History,
    ledgers: &Ledgers,
) -> [RangeInclusive<i64>; 2] {
    let is_rich = market.rich_wallets.iter().any(|rich| rich == id);
    let members = market.sellers.iter().filter(|seller| {
        if is_rich { seller.changes_wallets } else { seller.wallet.as_deref() == Some(id) }
    });
    let members: BTreeSet<_> = members.map(|seller| &*seller.id).collect();
    // A bidder that changes wallets can be lost without the wallets that it has had, and they without it.
    let is_lost = |id: &str| is_rich && history.may_be_lost(id, Duration::ZERO);
    let rows = &ledgers.books.breakdowns[&Breakdown::Wallet];
    [|row: &ReportRow| row.billed_micros, |row: &ReportRow| row.refunded_micros].map(|figure| {
        let named: i64 = rows.iter().filter(|row| row.wallet_id == id).map(figure).sum();
        let unnamed =
            rows.iter().filter(|row| row.unattributed && members.contains(&*row.bidder_id));
        let unnamed: i64 = unnamed.map(figure).sum();
        let least = if is_lost(id) {
            0
        } else if is_rich {
            named
        } else {
            named + unnamed
        };
        least..=if members.iter().any(|member| is_lost(member)) {
            i64::MAX
        } else {
            named + unnamed
        }
    })
}

/// What callers have been told was billed is never more than can have gone into the wallet by then.
fn check_moments(
    id: &str,
    market: &Market,
    history: &History,
    kept: &BTreeSet<&str>,
) -> Result<(), Violation> {
    let members: BTreeSet<_> = market
        .sellers
        .iter()
        .filter(|it| it.wallet.as_deref() == Some(id))
        .map(|it| &it.id)
        .collect();
    let mut changes = BTreeMap::<&str, (Duration, i64)>::new();
    for transfer in
        transfers_of(id, market, history).filter(|it| it.kind != StatementLineKind::Withdrawal)
    {
        changes.entry(&transfer.key).or_insert((transfer.span.start, transfer.micros));
    }
    for attempt in &history.attempts {
        let placements = attempt
            .result
            .iter()
            .flat_map(|it| &it.placements)
            .filter(|it| kept.contains(&*it.token));
        for it in placements
            .filter(|it| it.billing() == Billing::Allocation && members.contains(&it.bidder_id))
        {
            changes.entry(&it.token).or_insert((attempt.span.end, -it.price_micros));
        }
    }
    let (mut changes, mut most) = (Vec::from_iter(changes.into_values()), 0);
    changes.sort_by_key(|(time, micros)| (*time, -micros));
    for (_, micros) in changes {
        most += micros;
        if most < 0 {
            return Err(Violation::Overdrawn { wallet: id.into(), by: -most });
        }
    }
    Ok(())
}

fn figures(row: &ReportRow) -> [i64; 7] {
    let [a, b, c, d] =
        [row.showings, row.impressions, row.clicks, row.conversions].map(|it| it as i64);
    [a, b, c, d, row.billed_micros, row.conversion_value_micros, row.refunded_micros]
}

/// A repair of the time drops the breakdowns of a bidder whose day `was_early`.
fn check_breakdowns(
    seller: &AuditedBidder,
    was_early: bool,
    ledgers: &Ledgers,
) -> Result<(), Violation> {
    let is_own = |row: &&ReportRow| row.bidder_id == seller.id;
    let days: Vec<_> =
        ledgers.rows.iter().filter(is_own).map(|row| (&row.day, figures(row))).collect();
    for (&by, rows) in &ledgers.books.breakdowns {
        let (mut sums, mut has_right_names) = (BTreeMap::<_, [i64; 7]>::new(), true);
        for row in rows.iter().filter(is_own) {
            sums.entry(&row.day)
                .or_default()
                .iter_mut()
                .zip(figures(row))
                .for_each(|(sum, it)| *sum += it);
            has_right_names &= match by {
                _ if row.unattributed && was_early => true,
                // These refunds name no placement.
                Breakdown::Ad | Breakdown::Keyword if row.unattributed => {
                    figures(row)[..6] == [0; 6]
                }
                _ if row.unattributed => false,
                Breakdown::Ad => row.ad_id == seller.id,
                Breakdown::Keyword => row.keyword == seller.keyword,
                Breakdown::Wallet => {
                    seller.changes_wallets
                        || row.wallet_id == seller.wallet.as_deref().unwrap_or("")
                }
                _ => !row.hour.is_empty(),
            };
        }
        if !has_right_names || Vec::from_iter(sums) != days {
            return Err(Violation::WrongBreakdown { bidder: seller.id.clone(), by });
        }
    }
    Ok(())
}

fn check_conversions(
    seller: &AuditedBidder,
    history: &History,
    kept: &BTreeSet<&str>,
    ledgers: &Ledgers,
) -> Result<(), Violation> {
    let wrong = || Violation::WrongConversions { bidder: seller.id.clone() };
    let (mut tried, mut answered, mut counted) =
        (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
    for report in history.conversions.iter().filter(|it| it.shown.bidder_id == seller.id) {
        let (token, value) = (&report.shown.token, order_value(&report.shown));
        tried.insert(token, value);
        match report.result.map(|it| it.outcome()) {
            None => continue,
            Some(_) if !kept.contains(&**token) => continue,
            Some(EventOutcome::Counted) if counted.insert(token) => {}
            Some(EventOutcome::Duplicate) => {}
            Some(_) => return Err(wrong()),
        }
        answered.insert(token, value);
    }
    let rows = || ledgers.rows.iter().filter(|row| row.bidder_id == seller.id);
    let count = rows().map(|row| row.conversions as usize).sum();
    let value: i64 = rows().map(|row| row.conversion_value_micros).sum();
    let is_right = (answered.len()..=tried.len()).contains(&count)
        && (answered.values().sum::<i64>()..=tried.values().sum()).contains(&value);
    is_right.then_some(()).ok_or_else(wrong)
}
