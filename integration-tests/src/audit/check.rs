//! Judges a history against the ledgers. A call has three outcomes: done, refused, and unknown.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use allot_api::v1::{Billing, EventOutcome, FailureReason, ReplicaRole, ShardStatus};

use super::answers::{self, Acknowledged, SeenPlacement};
use super::{Attempt, AuditedBidder, Edit, History, Ledgers, Market, Span, Violation};

/// A serial's bits above these only leave gaps, for placements that a lost shard may have made.
const COUNTING_BITS: u64 = (1 << 30) - 1;
/// How far a healed shard's log may be from a right clock.
const TIME_TOLERANCE: i64 = 5;

/// What a run that passed has covered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    pub attempts: usize,
    pub placements: usize,
    pub partial: usize,
    pub unknown: usize,
    pub events: usize,
    /// The credits, withdrawals and refunds that were acknowledged, repeats included.
    pub transfers: usize,
    /// Keywords with no slot in doubt, whose accounts had to match to the micro.
    pub exact_keywords: usize,
}

pub fn check(
    market: &Market,
    history: &History,
    ledgers: &Ledgers,
    least_placements: usize,
) -> Result<Summary, Violation> {
    let (told, any_bound) = check_money(market, history, ledgers)?;
    check_replicas(history, ledgers)?;

    let placements = told.placements.values().map(BTreeMap::len).sum();
    if placements < least_placements {
        return Err(Violation::TooLittleTraffic { placements });
    }
    check_fill(history)?;
    check_presence(market, history)?;
    if !any_bound {
        return Err(Violation::BudgetsNeverBound);
    }
    let results = || history.attempts.iter().map(|attempt| &attempt.result);
    Ok(Summary {
        attempts: history.attempts.len(),
        placements,
        partial: results().flatten().filter(|answer| answer.partial).count(),
        unknown: results().filter(|it| **it == Err(FailureReason::OutcomeUnknown)).count(),
        events: history.events.len() + history.conversions.len(),
        transfers: history.transfers.iter().filter(|it| it.acknowledged).count(),
        exact_keywords: market.keywords.len()
            - told.in_doubt.values().filter(|it| **it > 0).count(),
    })
}

/// Also says whether any bidder came within one bid of a budget.
pub(super) fn check_money<'a>(
    market: &Market,
    history: &'a History,
    ledgers: &Ledgers,
) -> Result<(Acknowledged<'a>, bool), Violation> {
    check_list(history, &ledgers.books.bidder_ids)?;
    let told = answers::read(market, history)?;
    let (mut extras, mut any_bound, none) = (BTreeMap::<&str, u64>::new(), false, BTreeMap::new());
    for seller in &market.sellers {
        let placements = told.placements.get(seller.id.as_str()).unwrap_or(&none);
        any_bound |= check_budget(seller, placements, history, ledgers)?;
        *extras.entry(&seller.keyword).or_default() +=
            check_account(seller, (placements, &told.tokens), history, ledgers)?;
    }
    for (keyword, extra) in extras {
        let in_doubt = told.in_doubt.get(keyword).copied().unwrap_or(0);
        if extra > in_doubt {
            return Err(Violation::ExtraCharge { keyword: keyword.into(), extra, in_doubt });
        }
    }
    super::books::check(market, history, &told.tokens, ledgers)?;
    Ok((told, any_bound))
}

/// Each bidder is there once.
pub(super) fn check_list(history: &History, listed: &[String]) -> Result<(), Violation> {
    let mut counts = BTreeMap::<&str, usize>::new();
    for id in listed {
        // `member accept` renames the second of two bidders with one id.
        let original = id.split_once(" (copy ").map_or(&**id, |(original, _)| original);
        *counts.entry(original).or_default() += 1;
    }
    for created in history
        .creations
        .iter()
        .filter(|created| !history.may_be_lost(&created.bidder, created.span.start))
    {
        counts.entry(&created.bidder).or_default();
    }
    let wrong = counts.into_iter().find(|(_, copies)| *copies != 1);
    wrong.map_or(Ok(()), |(id, copies)| Err(Violation::WrongList { bidder: id.into(), copies }))
}

/// The highest budget that can have been in force at some time in a span.
fn highest_budget(seller: &AuditedBidder, edits: &[Edit], span: &Span) -> i64 {
    let settled = edits.iter().rfind(|edit| edit.acknowledged && edit.span.end < span.start);
    // An edit that was never acknowledged may land at any later time.
    let is_replaced =
        |edit: &Edit| edit.acknowledged && settled.is_some_and(|it| edit.span.end < it.span.start);
    let possible = edits.iter().filter(|edit| edit.span.start <= span.end && !is_replaced(edit));
    possible
        .map(|edit| edit.budget)
        .chain(settled.is_none().then_some(seller.budget))
        .max()
        .unwrap_or(0)
}

/// Also says whether the bidder came within one bid of a budget.
fn check_budget(
    seller: &AuditedBidder,
    placements: &BTreeMap<u64, SeenPlacement>,
    history: &History,
    ledgers: &Ledgers,
) -> Result<bool, Violation> {
    let edits = history.edits.iter().filter(|edit| edit.bidder == seller.id).map(|edit| Edit {
        acknowledged: edit.acknowledged && !history.may_be_lost(&seller.id, edit.span.start),
        ..edit.clone()
    });
    let (edits, mut came_close) = (edits.collect::<Vec<_>>(), false);
    // A repair of the time counts the days that began early for one day.
    let days = if history.early.contains(&seller.id) { history.days_begun } else { 1 };
    let mut check = |spent: i64, span: &Span| {
        let budget = highest_budget(seller, &edits, span);
        came_close |= spent + seller.bid > budget;
        (spent <= budget.saturating_mul(days)).then_some(()).ok_or(Violation::OverBudget {
            bidder: seller.id.clone(),
            spent,
            budget,
        })
    };
    for row in ledgers.rows.iter().filter(|row| row.bidder_id == seller.id) {
        check(row.billed_micros, &(Duration::ZERO..Duration::MAX))?;
    }
    // Serials give the order of charges, so each can be held to the budget of its own moment.
    let mut spent = BTreeMap::<i32, i64>::new();
    for placement in placements.values().filter(|_| seller.billing == Billing::Allocation) {
        let spent = spent.entry(placement.day).or_default();
        *spent += placement.placement.price_micros;
        check(*spent, &placement.span)?;
    }
    Ok(came_close)
}

/// Returns how many placements the ledger has beyond those acknowledged.
fn check_account(
    seller: &AuditedBidder,
    (placements, tokens): (&BTreeMap<u64, SeenPlacement>, &BTreeSet<&str>),
    history: &History,
    ledgers: &Ledgers,
) -> Result<u64, Violation> {
    let rows = || ledgers.rows.iter().filter(|row| row.bidder_id == seller.id);
    let shown: u64 = rows().map(|row| row.showings).sum();
    if placements.len() as u64 > shown
        || placements.keys().any(|serial| serial & COUNTING_BITS >= shown)
    {
        return Err(Violation::LostCharge { bidder: seller.id.clone() });
    }
    let extra = shown - placements.len() as u64;
    let billed: i64 = rows().map(|row| row.billed_micros).sum();
    let unbilled: i64 = rows().map(|row| row.unbilled_micros).sum();
    let expect = |ledger: i64, least: i64, doubt: i64| {
        let wrong = || Violation::WrongAmount {
            bidder: seller.id.clone(),
            ledger,
            least,
            most: least + doubt,
        };
        (least..=least + doubt).contains(&ledger).then_some(extra).ok_or_else(wrong)
    };
    if seller.billing == Billing::Allocation {
        let acknowledged =
            placements.values().map(|placement| placement.placement.price_micros).sum();
        return expect(billed + unbilled, acknowledged, extra as i64 * seller.bid);
    }
    let events = read_events(seller, history, tokens)?;
    expect(billed, events.billed, events.unanswered)?;
    expect(billed + unbilled, events.counted, events.maybe_counted)
}

/// Sums of money over one bidder's placements.
#[derive(Default)]
struct Events {
    /// What clients were told was billed.
    billed: i64,
    /// The prices of those that only a lost answer can have billed.
    unanswered: i64,
    /// The prices of those whose event was certainly taken, and of those whose event may have been.
    counted: i64,
    maybe_counted: i64,
}

/// `kept` has the tokens of the placements that the ledgers must have.
fn read_events(
    seller: &AuditedBidder,
    history: &History,
    kept: &BTreeSet<&str>,
) -> Result<Events, Violation> {
    let mut by_token = BTreeMap::<&str, (i64, Vec<_>)>::new();
    for report in history.events.iter().filter(|report| report.shown.bidder_id == seller.id) {
        let (_, results) =
            by_token.entry(&report.shown.token).or_insert((report.shown.price_micros, Vec::new()));
        results.push(report.result);
    }
    let (mut events, bidder) = (Events::default(), seller.id.clone());
    for (token, (price, results)) in by_token {
        let count = |outcome| results.iter().flatten().filter(|it| it.outcome() == outcome).count();
        let bills = count(EventOutcome::Billed) + count(EventOutcome::PartlyBilled);
        let (duplicates, in_doubt) = (count(EventOutcome::Duplicate), results.contains(&None));
        if bills > 1 && (kept.contains(token) || !history.may_have_gone_back(&seller.id)) {
            return Err(Violation::BilledTwice { bidder });
        } else if !kept.contains(token) {
            events.unanswered += price;
            events.maybe_counted += price;
            continue;
        }
        let wrong = [EventOutcome::Invalid, EventOutcome::NotBillable]
            .into_iter()
            .find(|it| count(*it) > 0);
        let unexplained =
            (duplicates > 0 && bills == 0 && !in_doubt).then_some(EventOutcome::Duplicate);
        if let Some(outcome) = wrong.or(unexplained) {
            return Err(Violation::WrongEventOutcome { bidder, outcome });
        }

        events.billed += results.iter().flatten().map(|result| result.billed_micros).sum::<i64>();
        events.unanswered += if bills == 0 && in_doubt { price } else { 0 };
        if bills + duplicates > 0 {
            events.counted += price;
        } else if in_doubt {
            events.maybe_counted += price;
        }
    }
    Ok(events)
}

/// Whether a shard serves, and all its replicas have votes and a checkpoint at the same entry.
pub(super) fn is_converged(shard: &ShardStatus) -> bool {
    shard.serving
        && shard.replicas.iter().all(|replica| {
            matches!(replica.role(), ReplicaRole::Leader | ReplicaRole::Follower)
                && replica.checkpoint_index == shard.replicas[0].checkpoint_index
                && replica.checkpoint_checksum != 0
        })
}

fn check_replicas(history: &History, ledgers: &Ledgers) -> Result<(), Violation> {
    let mut checksums = BTreeMap::new();
    // A shard that replaces a lost one has a log of its own.
    let is_kept =
        |status: &&ShardStatus| history.losses.iter().all(|loss| loss.shard != status.shard);
    for status in history.statuses.iter().filter(is_kept).chain(&ledgers.shards) {
        for replica in status.replicas.iter().filter(|replica| replica.checkpoint_index > 0) {
            let (shard, index) = (status.shard, replica.checkpoint_index);
            if *checksums.entry((shard, index)).or_insert(replica.checkpoint_checksum)
                != replica.checkpoint_checksum
            {
                return Err(Violation::ReplicasDiffer { shard, index });
            }
        }
    }
    let right = ledgers.true_time.start - TIME_TOLERANCE..=ledgers.true_time.end + TIME_TOLERANCE;
    match ledgers.shards.iter().find(|shard| !is_converged(shard) || !right.contains(&shard.time)) {
        Some(it) if !is_converged(it) => Err(Violation::NoService { doing: "reading the status" }),
        Some(it) => Err(Violation::WrongTime { shard: it.shard, time: it.time }),
        None => Ok(()),
    }
}

fn check_presence(market: &Market, history: &History) -> Result<(), Violation> {
    // A learned click rate can take a bid below the reserve.
    let is_always_in =
        |it: &&AuditedBidder| !it.is_scarce && it.wallet.is_none() && it.billing != Billing::Click;
    let always: BTreeMap<_, _> =
        market.sellers.iter().filter(is_always_in).map(|it| (&it.keyword, &it.id)).collect();
    for (span, tries) in answers::calls(history) {
        let is_missing = |Attempt { result, .. }: &&Attempt| {
            result.as_ref().is_ok_and(|answer| !answer.partial && answer.placements.is_empty())
        };
        if let Some(id) = always.get(&tries[0].request.query)
            && tries.iter().any(is_missing)
            && !history.may_be_absent(id, &span)
        {
            return Err(Violation::MissingBidder { bidder: (*id).clone() });
        }
    }
    Ok(())
}

/// A cluster with nothing left to sell keeps every promise without trying.
fn check_fill(history: &History) -> Result<(), Violation> {
    let under_load = history.attempts.iter().filter(|attempt| attempt.span.start <= history.ended);
    let whole: Vec<_> =
        under_load.filter_map(|it| it.result.as_ref().ok().filter(|it| !it.partial)).collect();
    let late = &whole[whole.len() * 3 / 4..];
    let filled = late.iter().filter(|answer| !answer.placements.is_empty()).count();
    if filled * 2 <= late.len() { Err(Violation::BudgetsRanOutEarly) } else { Ok(()) }
}
