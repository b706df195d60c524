//! What wallets, breakdowns and edits of single bids cost.

use std::path::Path;
use std::time::Instant;

use allot_api::v1::{Bid, BidList, BidderUpdate, EditBidsRequest, UpdateSettingsRequest};
use allot_testkit::measure::{Workload, rate, spread};
use allot_testkit::{BidderBuilder, Processes, bid, bidder, query};
use futures::future::join_all;

use crate::CLOSE_RUNS;
use crate::dev::Dev;

const BIDDERS_PER_WALLET: usize = 4;
const EDITS: usize = 300;

const BIDDERS: usize = 10_000;
const BIDS_EACH: usize = 100;
const BATCH: usize = 10_000;
const KEPT_DAYS: u32 = 4;
const DAYS: usize = 32;
/// How far the last quarter's peak may be above the third's.
const LEVEL: f64 = 1.15;

/// Each run has a cluster with breakdowns off, one with the defaults, and one that has wallets too.
pub async fn rate_with_wallets(market: &Workload) {
    let mut runs = Vec::new();
    for _ in 0..CLOSE_RUNS {
        let mut rates = Vec::new();
        for (days, has_wallets) in [("0", false), ("40", false), ("40", true)] {
            let cluster = market.start(2).await;
            cluster.allot(["config", "set", "breakdown-days", days]).ok();
            if has_wallets {
                put_all_in_wallets(&cluster).await;
            }
            rates.push(rate(&market.serve(&cluster, "replay")));
        }
        runs.push(rates);
    }
    let names = ["neither", "breakdowns", "wallets and breakdowns"];
    for (at, name) in names.iter().enumerate() {
        let (rates, ratios) =
            (runs.iter().map(|run| run[at]), runs.iter().map(|run| run[at] / run[0]));
        println!("{name}: {} queries/s, {} of neither", spread(rates, 0), spread(ratios, 2));
    }
}

/// Each wallet has as much as its bidders' budgets, so it is nearly empty when they are spent.
async fn put_all_in_wallets(cluster: &Processes) {
    let router = &cluster.routers[0];
    let bidders = allot_net::pages::bidders(router.admin()).await.expect("they are listed");
    let wallets = bidders.chunks(BIDDERS_PER_WALLET).map(async |own| {
        let (wallet, micros) =
            (format!("of {}", own[0].id), own.iter().map(|it| it.daily_budget_micros).sum::<i64>());
        router.add_wallet(&wallet, &(micros / 1_000_000 + 1).to_string()).await;
        Vec::from_iter(
            own.iter().map(|it| {
                BidderUpdate { id: it.id.clone(), ..Default::default() }.in_wallet(&wallet)
            }),
        )
    });
    router.put(join_all(wallets).await.concat()).await;
}

/// The first edit of a list also makes its lookup, so it is given apart.
pub async fn time_of_an_edit(market: &Workload) {
    let mut cluster = market.plan(2);
    cluster.start_all().await;
    // Each list's size, and how many of its bids share an ad.
    let (router, lists) = (&cluster.routers[0], [(100, 10), (200_000, 10), (200_000, 200_000)]);
    let id = |(size, shared): (usize, usize)| format!("{size} bids, {shared} to an ad");
    let on = |(size, shared): (usize, usize), at: usize| Bid {
        ad_id: format!("{size} {shared} {}", at / shared),
        ..bid(&format!("keyword {size} {shared} {at}"), "1")
    };
    for list in lists {
        let bids = Some(BidList { bids: (0..list.0).map(|at| on(list, at)).collect() });
        router.put([BidderUpdate { bids, ..bidder(&id(list), "100") }]).await;
    }
    let mut times = lists.map(|_| Vec::new());
    for (list, times) in lists.into_iter().zip(&mut times) {
        for edit in 0..EDITS {
            // A bid is changed, then removed, and then added again.
            let bids =
                vec![Bid { bid_micros: 1 + edit as i64, ..on(list, edit / 3 * 7919 % list.0) }];
            let (put, remove) = if edit % 3 == 1 { (Vec::new(), bids) } else { (bids, Vec::new()) };
            let (request, began) = (
                EditBidsRequest { bidder_id: id(list), put, remove, revision: None },
                Instant::now(),
            );
            let done =
                router.admin().edit_bids(request).await.expect("it is accepted").into_inner();
            times.push(began.elapsed().as_secs_f64() * 1e3);
            assert_eq!(done.added + done.changed + done.removed, 1);
        }
    }
    for (list, times) in lists.into_iter().zip(times) {
        println!(
            "{}: the first edit {:.1} ms, the rest {} ms",
            id(list),
            times[0],
            spread(times[1..].to_vec(), 2)
        );
    }
}

pub async fn breakdowns_level_off(binary: &Path) -> bool {
    let dev = Dev::start(binary);
    dev.router
        .configure(UpdateSettingsRequest { breakdown_days: Some(KEPT_DAYS), ..Default::default() })
        .await;
    let seller = |at: usize| {
        let keywords = (0..BIDS_EACH).map(|it| (it * BIDDERS + at).to_string());
        keywords.fold(bidder(&at.to_string(), "1000"), |all, it| all.bids(&it, "0.01"))
    };
    for first in (0..BIDDERS).step_by(500) {
        dev.router.put((first..first + 500).map(seller)).await;
    }
    let (batches, mut peaks) = (BIDDERS * BIDS_EACH / BATCH, [[0_f64; 2]; DAYS]);
    println!("MB of memory and of disk at the start: {:.0?}", [dev.memory_mb(), dev.disk_mb()]);
    for batch in 0..DAYS * batches {
        let queries = (0..BATCH).map(|at| query(&(batch % batches * BATCH + at).to_string()));
        let answers = dev.router.batch(queries.collect()).await;
        assert!(
            answers.iter().all(|it| it.as_ref().is_ok_and(|it| it.placements.len() == 1)),
            "a bid did not win"
        );
        // Each step of the clock brings a checkpoint.
        if batch % 4 == 3 {
            dev.pass(batch / 4, batches / 4).await;
            let [memory, disk] = &mut peaks[batch / batches];
            (*memory, *disk) = (memory.max(dev.memory_mb()), disk.max(dev.disk_mb()));
        }
    }
    let peak =
        |days: &[[f64; 2]]| [0, 1].map(|at| days.iter().map(|it| it[at]).fold(0.0, f64::max));
    let quarters: Vec<_> = peaks.chunks(DAYS / 4).map(peak).collect();
    println!("each day's peaks: {peaks:.0?}\neach quarter's: {quarters:.0?}");
    [0, 1].into_iter().all(|at| quarters[3][at] <= LEVEL * quarters[2][at])
}
