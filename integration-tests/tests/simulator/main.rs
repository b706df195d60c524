//! A quick set of seeds, and proof that the auditor sees each kind of wrong.

use std::time::Duration;

use allot_api::v1::*;
use allot_testkit::audit::{Attempt, Transfer, Violation};
use allot_testkit::sim::{self, RunRecord};

#[test]
fn the_promises_hold_under_seeded_faults() {
    let reports: Vec<_> = (0..8)
        .map(|seed| sim::run(seed).unwrap_or_else(|it| panic!("seed {seed}: {it:?}")))
        .collect();
    assert!(
        reports.iter().any(|it| it.snapshots > 0) && reports.iter().any(|it| it.member_changes > 0)
    );
    assert!(
        reports.iter().all(|it| it.reshards > 0)
            && reports.iter().any(|it| it.interrupted_reshards > 0)
    );
    assert!(
        reports.iter().any(|it| it.audit.unknown > 0)
            && reports.iter().any(|it| it.audit.partial > 0)
    );
    let mishaps = |report: &sim::Report| {
        [report.lost_shards, report.wrong_clocks, report.restores, report.midnights_between_parts]
    };
    assert!(
        (0..4).all(|kind| reports.iter().any(|report| mishaps(report)[kind] > 0)),
        "{reports:?}"
    );
}

#[test]
fn one_seed_gives_one_run() {
    let trace = |seed| sim::gather(seed).unwrap().trace();
    assert_eq!(trace(100), trace(100));
    assert_ne!(trace(100), trace(101));
}

/// Those that pay on allocation, and have no slot in doubt.
fn clear_bidders(run: &RunRecord) -> Vec<String> {
    let attempts = || run.history.attempts.iter();
    let is_settled = |attempt: &Attempt| {
        let id = &attempt.request.request_id;
        attempt.result != Err(FailureReason::OutcomeUnknown)
            || attempts().any(|it| it.request.request_id == *id && it.result.is_ok())
    };
    let is_clear = |keyword: &str| {
        let mut tries = attempts().filter(|it| it.request.query == keyword);
        tries.all(|it| it.request.slots == 1 && !it.request.request_id.is_empty() && is_settled(it))
    };
    let sellers = run
        .market
        .sellers
        .iter()
        .filter(|it| it.billing == Billing::Allocation && !it.is_scarce && it.wallet.is_none());
    sellers.filter(|it| is_clear(&it.keyword)).map(|it| it.id.clone()).collect()
}

fn clear_row(run: &mut RunRecord) -> &mut ReportRow {
    let ids = clear_bidders(run);
    run.ledgers.rows.iter_mut().rfind(|row| ids.contains(&row.bidder_id)).unwrap()
}

fn statement(run: &mut RunRecord) -> &mut GetStatementResponse {
    &mut run.ledgers.books.wallets.values_mut().next().unwrap().1
}

fn with_id_and_ad(run: &RunRecord) -> Attempt {
    let has_ad =
        |it: &&Attempt| it.result.as_ref().is_ok_and(|answer| !answer.placements.is_empty());
    run.history
        .attempts
        .iter()
        .filter(has_ad)
        .find(|it| !it.request.request_id.is_empty())
        .unwrap()
        .clone()
}

#[test]
fn the_auditor_names_each_kind_of_wrong() {
    // A slot in doubt would excuse the smallest of these forgeries.
    let is_exact = |run: &RunRecord| {
        run.history.losses.is_empty()
            && run.history.early.is_empty()
            && !clear_bidders(run).is_empty()
    };
    let honest = (3..).map(|seed| sim::gather(seed).unwrap()).find(is_exact).unwrap();
    honest.check().unwrap();
    let result = |forge: fn(&mut RunRecord)| {
        let mut run = honest.clone();
        forge(&mut run);
        run.check().unwrap_err()
    };
    macro_rules! expect {
        ($violation:ident, $forge:expr) => {
            let found = result($forge);
            assert!(matches!(found, Violation::$violation { .. }), "{found:?}");
        };
    }

    expect!(OverBudget, |run| clear_row(run).billed_micros = i64::MAX / 2);
    expect!(OverBudget, |run| run.history.edits.iter_mut().for_each(|edit| edit.budget = 0));
    expect!(LostCharge, |run| clear_row(run).showings -= 1);
    expect!(ExtraCharge, |run| clear_row(run).showings += 1);
    expect!(WrongAmount, |run| clear_row(run).billed_micros += 1);
    expect!(WrongAmount, |run| clear_row(run).billed_micros -= 1);
    expect!(ExtraCharge, |run| {
        let id = with_id_and_ad(run).request.request_id;
        let tries = run.history.attempts.iter_mut().filter(|it| it.request.request_id == id);
        tries.for_each(|attempt| attempt.result = Err(FailureReason::Unavailable));
        run.history
            .attempts
            .iter_mut()
            .flat_map(|it| &mut it.result)
            .for_each(|it| it.partial = false);
        run.history.attempts.retain(|it| it.result != Err(FailureReason::OutcomeUnknown));
    });
    expect!(DifferentAnswers, |run| {
        let other = Attempt { result: Ok(AllocateResponse::default()), ..with_id_and_ad(run) };
        run.history.attempts.push(other);
    });
    expect!(LostCharge, |run| {
        let mut twin = with_id_and_ad(run);
        twin.request.request_id.push_str(" twin");
        run.history.attempts.push(twin);
    });
    expect!(BilledTwice, |run| {
        let billed =
            run.history.events.iter().find(|it| it.result.is_some_and(|it| it.billed_micros > 0));
        run.history.events.push(billed.unwrap().clone());
    });
    expect!(WrongAmount, |run| run
        .history
        .events
        .retain(|it| it.shown.billing() != Billing::Click));
    expect!(Overdrawn, |run| statement(run).lines[0].amount_micros = -1);
    expect!(WrongStatement, |run| statement(run).closing_balance_micros += 1);
    expect!(WrongStatement, |run| run.history.transfers.retain(|it| it.key != "first"));
    expect!(WrongStatement, |run| {
        let lost =
            Transfer { key: "lost".into(), acknowledged: true, ..run.history.transfers[0].clone() };
        run.history.transfers.push(lost);
    });
    expect!(Overdrawn, |run| run
        .history
        .transfers
        .iter_mut()
        .for_each(|it| it.span.start = Duration::MAX));
    expect!(WrongBreakdown, |run| run
        .ledgers
        .books
        .breakdowns
        .get_mut(&Breakdown::Hour)
        .unwrap()[0]
        .clicks += 1);
    expect!(WrongBreakdown, |run| run.ledgers.books.breakdowns.get_mut(&Breakdown::Ad).unwrap()[0]
        .ad_id
        .clear());
    expect!(WrongConversions, |run| run.history.conversions.clear());
    expect!(WrongConversions, |run| run.history.conversions.extend_from_within(..));
    expect!(WrongList, |run| run.ledgers.books.bidder_ids.extend_from_within(..1));
    expect!(WrongList, |run| run.ledgers.books.bidder_ids.clear());
    expect!(WrongList, |run| {
        let ids = &mut run.ledgers.books.bidder_ids;
        ids.push(format!("{} (copy 1)", ids[0]));
    });
    expect!(ReplicasDiffer, |run| run.ledgers.shards[0].replicas[1].checkpoint_checksum ^= 1);
    expect!(WrongTime, |run| run.ledgers.shards[0].time += 3600);
    expect!(NoService, |run| run.ledgers.shards[0].serving = false);
    expect!(TooLittleTraffic, |run| run.least_placements = 1_000_000);
    expect!(BudgetsRanOutEarly, |run| {
        let mut empty = Attempt { result: Ok(AllocateResponse::default()), ..with_id_and_ad(run) };
        empty.request.request_id.clear();
        run.history.attempts.extend(vec![empty; run.history.attempts.len()]);
    });
    expect!(MissingBidder, |run| {
        let mut empty = Attempt { result: Ok(AllocateResponse::default()), ..with_id_and_ad(run) };
        let always = run
            .market
            .sellers
            .iter()
            .find(|it| !it.is_scarce && it.billing != Billing::Click && it.wallet.is_none());
        empty.request.query.clone_from(&always.unwrap().keyword);
        empty.request.request_id.clear();
        run.history.attempts.push(empty);
    });
    expect!(BudgetsNeverBound, |run| {
        run.history.edits.clear();
        run.market.sellers.iter_mut().for_each(|seller| seller.budget = i64::MAX / 2);
    });
}

#[test]
fn the_auditor_allows_a_mishap_only_what_it_may_cost() {
    let mut runs = (0..).map(|seed| sim::gather(seed).unwrap());
    let honest = runs.find(|run| run.restored.is_some() && !run.history.losses.is_empty()).unwrap();
    honest.check().unwrap();
    let result = |forge: fn(&mut RunRecord)| {
        let mut run = honest.clone();
        forge(&mut run);
        run.check().unwrap_err()
    };
    let untold = result(|run| run.history.losses.iter_mut().for_each(|loss| loss.bidders.clear()));
    assert!(!matches!(untold, Violation::AfterRestore(_)), "{untold:?}");
    let forgeries: [fn(&mut RunRecord); 3] = [
        |run| {
            run.restored
                .iter_mut()
                .for_each(|restored| restored.backup = Duration::MAX..Duration::MAX)
        },
        |run| {
            run.restored.iter_mut().for_each(|restored| restored.bidder_ids.extend_from_within(..1))
        },
        |run| {
            run.restored
                .iter_mut()
                .flat_map(|restored| restored.events.values_mut())
                .for_each(|event| event.1 = EventOutcome::Invalid)
        },
    ];
    for found in forgeries.map(result) {
        assert!(matches!(found, Violation::AfterRestore(_)), "{found:?}");
    }
}

#[test]
fn mixed_callers_get_the_models_decisions_with_no_election_and_none_is_starved() {
    let run = |seed| {
        println!("seed {seed}");
        sim::traffic::run(seed)
    };
    let reports: Vec<_> = (0..16).map(run).collect();
    let sum =
        |figure: fn(&sim::traffic::Report) -> usize| reports.iter().map(figure).sum::<usize>();
    assert!(sum(|it| it.checked_ads) > 5000 && sum(|it| it.heavy_ads) > 5000, "{reports:?}");
    assert!(sum(|it| it.hurried_calls) > 100, "{reports:?}");
}
