//! Judges a history against the ledgers. A call has three outcomes: done, refused, and unknown.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use allot_api::v1::{
    AllocateResponse, Billing, Breakdown, EventOutcome, FailureReason, Placement, ReplicaRole,
    ShardStatus,
};
use allot_protocol::Token;

use super::market::CAP;
use super::{Attempt, AuditedBidder, Edit, History, Ledgers, Market, Span};

/// How far a healed shard's log may be from a right clock.
const TIME_TOLERANCE: i64 = 5;

#[derive(Debug, PartialEq, Eq)]
pub enum Violation {
    OverBudget {
        bidder: String,
        spent: i64,
        budget: i64,
    },
    Overdrawn {
        wallet: String,
        by: i64,
    },
    WrongStatement {
        wallet: String,
        fault: &'static str,
    },
    /// Its rows do not add up to the bidder's days, or have the wrong names.
    WrongBreakdown {
        bidder: String,
        by: Breakdown,
    },
    WrongConversions {
        bidder: String,
    },
    /// Two acknowledged placements have one serial, or the ledger has fewer than were acknowledged.
    LostCharge {
        bidder: String,
    },
    /// More placements than were acknowledged or in doubt: one was charged twice, or after a refusal.
    ExtraCharge {
        keyword: String,
        extra: u64,
        in_doubt: u64,
    },
    WrongAmount {
        bidder: String,
        ledger: i64,
        least: i64,
        most: i64,
    },
    DifferentAnswers {
        request_id: String,
    },
    /// A request that is valid was called invalid.
    WrongFailure {
        reason: FailureReason,
    },
    WrongPlacement {
        bidder: String,
    },
    /// An answer that is not partial has no ad, though a bidder whose money never runs out bids.
    MissingBidder {
        bidder: String,
    },
    OverCap {
        bidder: String,
        user: String,
    },
    BilledTwice {
        bidder: String,
    },
    /// A good token was called invalid, or a duplicate the first time that it was sent.
    WrongEventOutcome {
        bidder: String,
        outcome: EventOutcome,
    },
    ReplicasDiffer {
        shard: u32,
        index: u64,
    },
    /// A replica with a new folder took part under the id of a lost one.
    LostFolderVotes {
        replica: String,
    },
    WrongTime {
        shard: u32,
        time: i64,
    },
    NoService {
        doing: &'static str,
    },
    /// A replica stopped by itself.
    Stopped {
        cause: String,
    },
    TooLittleTraffic {
        placements: usize,
    },
    BudgetsRanOutEarly,
    /// No budget was ever spent, so the run says nothing about overspending.
    BudgetsNeverBound,
}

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

/// A placement that a client was told of.
struct SeenPlacement<'a> {
    placement: &'a Placement,
    day: i32,
    /// It was charged at some time in this span.
    span: Span,
}

/// The acknowledged placements by bidder and serial, and the slots in doubt by keyword.
#[derive(Default)]
struct Acknowledged<'a> {
    placements: BTreeMap<&'a str, BTreeMap<u64, SeenPlacement<'a>>>,
    in_doubt: BTreeMap<&'a str, u64>,
}

pub fn check(
    market: &Market,
    history: &History,
    ledgers: &Ledgers,
    least_placements: usize,
) -> Result<Summary, Violation> {
    let told = read_answers(market, history)?;
    let mut extras = BTreeMap::<&str, u64>::new();
    let mut any_bound = false;
    let none = BTreeMap::new();
    for seller in &market.sellers {
        let placements = told.placements.get(seller.id.as_str()).unwrap_or(&none);
        any_bound |= check_budget(seller, placements, history, ledgers)?;
        *extras.entry(&seller.keyword).or_default() +=
            check_account(seller, placements, history, ledgers)?;
    }
    for (keyword, extra) in extras {
        let in_doubt = told.in_doubt.get(keyword).copied().unwrap_or(0);
        if extra > in_doubt {
            return Err(Violation::ExtraCharge { keyword: keyword.into(), extra, in_doubt });
        }
    }
    super::books::check(market, history, ledgers)?;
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

fn read_answers<'a>(market: &Market, history: &'a History) -> Result<Acknowledged<'a>, Violation> {
    // The tries of one request id are one call. Every other attempt is a call of its own.
    let mut calls = BTreeMap::<(&str, usize), Vec<&Attempt>>::new();
    for (at, attempt) in history.attempts.iter().enumerate() {
        let id = attempt.request.request_id.as_str();
        calls.entry((id, if id.is_empty() { at } else { 0 })).or_default().push(attempt);
    }
    let sellers: BTreeMap<_, _> = market.sellers.iter().map(|it| (it.id.as_str(), it)).collect();
    let (mut told, mut seen) = (Acknowledged::default(), BTreeMap::new());
    for tries in calls.values() {
        let request = &tries[0].request;
        let answer = one_answer(tries)?;
        let placements = answer.map_or(&[][..], |answer| &answer.placements);
        let is_unknown = |it: &&Attempt| it.result == Err(FailureReason::OutcomeUnknown);
        // With no slot confirmed, a slot in doubt must fail the call.
        let may_hide_charges =
            answer.map_or(tries.iter().any(is_unknown), |it| it.partial && !placements.is_empty());
        if may_hide_charges {
            let empty_slots = u64::from(request.slots).saturating_sub(placements.len() as u64);
            *told.in_doubt.entry(&request.query).or_default() += empty_slots;
        }

        let start = tries.iter().map(|it| it.span.start).min().unwrap_or_default();
        let end = tries.iter().filter(|it| it.result.is_ok()).map(|it| it.span.end).min();
        let mut bidders = BTreeSet::new();
        for placement in placements {
            let bidder = placement.bidder_id.as_str();
            let fits = |it: &&AuditedBidder| {
                it.keyword == request.query
                    && placement.price_micros <= it.bid
                    && (!it.is_targeted || request.labels.is_empty())
            };
            let receipt = Token::parse(&placement.token).and_then(|token| token.claims.receipt);
            let has_room = bidders.insert(bidder) && bidders.len() <= request.slots as usize;
            let Some(receipt) =
                receipt.filter(|_| has_room && sellers.get(bidder).is_some_and(fits))
            else {
                return Err(Violation::WrongPlacement { bidder: bidder.into() });
            };
            if sellers[bidder].is_capped && !request.user_id.is_empty() {
                let count =
                    seen.entry((bidder, &request.user_id)).and_modify(|it| *it += 1).or_insert(1);
                if *count > CAP.0 {
                    return Err(Violation::OverCap {
                        bidder: bidder.into(),
                        user: request.user_id.clone(),
                    });
                }
            }
            let placement =
                SeenPlacement { placement, day: receipt.day, span: start..end.unwrap_or(start) };
            if told
                .placements
                .entry(bidder)
                .or_default()
                .insert(receipt.serial, placement)
                .is_some()
            {
                return Err(Violation::LostCharge { bidder: bidder.into() });
            }
        }
    }
    Ok(told)
}

fn one_answer<'a>(tries: &[&'a Attempt]) -> Result<Option<&'a AllocateResponse>, Violation> {
    let mut first = None;
    for attempt in tries {
        match &attempt.result {
            Ok(answer) if *first.get_or_insert(answer) != answer => {
                return Err(Violation::DifferentAnswers {
                    request_id: attempt.request.request_id.clone(),
                });
            }
            &Err(reason @ (FailureReason::InvalidRequest | FailureReason::RequestIdReused)) => {
                return Err(Violation::WrongFailure { reason });
            }
            _ => {}
        }
    }
    Ok(first)
}

/// The highest budget that can have been in force at some time in a span.
fn highest_budget(seller: &AuditedBidder, edits: &[&Edit], span: &Span) -> i64 {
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
    let edits: Vec<_> = history.edits.iter().filter(|edit| edit.bidder == seller.id).collect();
    let mut came_close = false;
    let mut check = |spent: i64, span: &Span| {
        let budget = highest_budget(seller, &edits, span);
        came_close |= spent + seller.bid > budget;
        (spent <= budget).then_some(()).ok_or(Violation::OverBudget {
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
    placements: &BTreeMap<u64, SeenPlacement>,
    history: &History,
    ledgers: &Ledgers,
) -> Result<u64, Violation> {
    let rows = || ledgers.rows.iter().filter(|row| row.bidder_id == seller.id);
    let shown: u64 = rows().map(|row| row.showings).sum();
    if placements.last_key_value().is_some_and(|(serial, _)| *serial >= shown) {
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
    let events = read_events(seller, history)?;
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

fn read_events(seller: &AuditedBidder, history: &History) -> Result<Events, Violation> {
    let mut by_token = BTreeMap::<&str, (i64, Vec<_>)>::new();
    for report in history.events.iter().filter(|report| report.shown.bidder_id == seller.id) {
        let (_, results) =
            by_token.entry(&report.shown.token).or_insert((report.shown.price_micros, Vec::new()));
        results.push(report.result);
    }
    let (mut events, bidder) = (Events::default(), seller.id.clone());
    for (price, results) in by_token.into_values() {
        let count = |outcome| results.iter().flatten().filter(|it| it.outcome() == outcome).count();
        let bills = count(EventOutcome::Billed) + count(EventOutcome::PartlyBilled);
        let (duplicates, in_doubt) = (count(EventOutcome::Duplicate), results.contains(&None));
        let wrong = [EventOutcome::Invalid, EventOutcome::NotBillable]
            .into_iter()
            .find(|it| count(*it) > 0);
        let unexplained =
            (duplicates > 0 && bills == 0 && !in_doubt).then_some(EventOutcome::Duplicate);
        if let Some(outcome) = wrong.or(unexplained) {
            return Err(Violation::WrongEventOutcome { bidder, outcome });
        }
        if bills > 1 {
            return Err(Violation::BilledTwice { bidder });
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
    for status in history.statuses.iter().chain(&ledgers.shards) {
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
    for Attempt { request, result, .. } in &history.attempts {
        if let (Ok(answer), Some(id)) = (result, always.get(&request.query))
            && !answer.partial
            && answer.placements.is_empty()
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
