//! As much load as the machine can give.

use allot_api::v1::{AllocateRequest, AllocateResult, Billing, Event, EventKind};
use allot_testkit::{BidderBuilder, Calls, bidder, query};
use futures::future::join_all;

const BIDDERS: usize = 2000;
const KEYWORDS: usize = 10_000;
/// Each caller's batch size.
const CALLERS: [usize; 20] =
    [2000, 2000, 2000, 2000, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1];

#[derive(Debug, Default)]
pub struct Totals {
    pub queries: u64,
    pub sold: u64,
    pub failed: u64,
}

/// Creates bidders whose budgets will not run out. Half of them pay per click.
pub async fn open_market(router: &Calls) {
    let mut random = fastrand::Rng::with_seed(1);
    let bidders = (0..BIDDERS).map(|number| {
        let billing = [Billing::Allocation, Billing::Click][number % 2];
        (0..45).fold(bidder(&number.to_string(), "100000000").billed_on(billing), |bidder, _| {
            bidder.bids(
                &format!("k{}", random.usize(..KEYWORDS)),
                &format!("0.{}", random.u8(10..100)),
            )
        })
    });
    router.put(bidders).await;
}

/// Calls without rest until `done`. One query in ten has a request id, and one ad in twenty a click.
pub async fn press(routers: &[Calls], done: impl Fn() -> bool) -> Totals {
    let call = async |(caller, size): (usize, usize)| {
        let (router, mut totals) = (&routers[caller % routers.len()], Totals::default());
        while !done() {
            let request = |_| {
                let request_id = if fastrand::u8(..10) == 0 {
                    fastrand::u128(..).to_string()
                } else {
                    String::new()
                };
                AllocateRequest {
                    request_id,
                    ..query(&format!("k{}", fastrand::usize(..KEYWORDS)))
                }
            };
            let batch =
                allot_api::v1::AllocateBatchRequest { requests: (0..size).map(request).collect() };
            let results =
                router.allocation().allocate_batch(batch).await.map(|it| it.into_inner().results);
            let answers = results.into_iter().flatten().flat_map(AllocateResult::into_result);
            let answers: Vec<_> = answers.filter(|answer| !answer.partial).collect();
            totals.queries += size as u64;
            totals.failed += (size - answers.len()) as u64;
            let shown = answers
                .into_iter()
                .flat_map(|answer| answer.placements)
                .inspect(|_| totals.sold += 1);
            let clicked = shown.filter(|_| fastrand::u8(..20) == 0);
            let clicks: Vec<_> = clicked
                .map(|it| Event {
                    token: it.token,
                    kind: EventKind::Click.into(),
                    ..Default::default()
                })
                .collect();
            if !clicks.is_empty() {
                router.events(clicks).await;
            }
        }
        totals
    };
    let all = join_all(CALLERS.into_iter().enumerate().map(call)).await;
    let sum = |figure: fn(&Totals) -> u64| all.iter().map(figure).sum();
    Totals { queries: sum(|it| it.queries), sold: sum(|it| it.sold), failed: sum(|it| it.failed) }
}

/// Whether the ledgers have exactly the placements that callers were told of.
pub async fn adds_up(router: &Calls, totals: &Totals) -> bool {
    let showings: u64 =
        router.report().await.expect("the report").iter().map(|row| row.showings).sum();
    println!("{totals:?}; the ledgers have {showings} showings");
    totals.failed == 0 && totals.sold == showings && totals.sold * 10 >= totals.queries * 9
}
