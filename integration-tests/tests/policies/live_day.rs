use allot_api::v1::{Bid, BidderUpdate, Pacing, Policy, SetProfileRequest};
use allot_ledger::INTERVAL_SECONDS;
use allot_offline::{Forecast, Log, Scenario};
use allot_protocol::Settings;
use allot_testkit::{BidderBuilder, TestCluster, bidder, query, time};
use fastrand::Rng;
use futures::future::join_all;

use crate::{MIDNIGHT, under};

const KEYWORDS: usize = 20;
const DAY: i64 = 24 * 3600;

/// Budgets that `queries` queries can nearly use up.
fn bidders(random: &mut Rng, queries: i64) -> Vec<BidderUpdate> {
    let bidders = (0..24).map(|number| {
        let terms = bidder(&number.to_string(), &(queries * random.i64(1..8) / 100).to_string());
        random.choose_multiple(0..KEYWORDS, 6).into_iter().fold(terms, |terms, keyword| {
            let bid_micros = random.i64(20..120) * 10_000;
            terms.with(Bid { keyword: keyword.to_string(), bid_micros, ..Bid::default() })
        })
    });
    bidders.collect()
}

fn queries(random: &mut Rng, count: usize) -> Vec<String> {
    (0..count).map(|_| random.usize(..KEYWORDS).to_string()).collect()
}

/// The last hour and a half of a day, where weights move fastest, and the start of the next.
#[tokio::test]
async fn a_cluster_on_a_driven_clock_earns_what_the_simulator_says_to_the_micro() {
    let random = &mut Rng::with_seed(1);
    let (mut bidders, texts) = (bidders(random, 1000), queries(random, 1400));
    bidders[0].set_pacing(Pacing::Even);
    let start = time(MIDNIGHT) + DAY - 30 * INTERVAL_SECONDS;
    let times = (0..).map(|place| Some(start + place / 40 * INTERVAL_SECONDS));
    let log = Log::new(texts.iter().cloned().zip(times), 0).unwrap();
    let mut scenario = Scenario::new(bidders.clone(), log);
    let mut forecast = Forecast::default();
    queries(random, 1200).into_iter().for_each(|query| forecast.add(query, None, 1));
    scenario.plan = forecast.plan(&bidders, Settings::default(), 1, 0..DAY).unwrap().request;
    scenario.profile = (1..=96).collect();

    let days = allot_protocol::values_of::<Policy>().map(async |policy| {
        let cluster = TestCluster::start(2).await;
        cluster.set_seconds(start).await;
        cluster.put(bidders.clone()).await;
        cluster.configure(under(policy)).await;
        cluster.admin().put_plan(scenario.plan.clone()).await.unwrap();
        let traffic = scenario.profile.clone();
        cluster.admin().set_profile(SetProfileRequest { traffic }).await.unwrap();
        for interval in texts.chunks(40) {
            cluster.batch(interval.iter().map(|text| query(text)).collect()).await;
            cluster.advance(INTERVAL_SECONDS).await;
        }
        let live: i64 = cluster.report().await.unwrap().iter().map(|row| row.billed_micros).sum();
        let settings = Settings::default().updated(&under(policy)).unwrap();
        assert_eq!(live, scenario.run(settings, &[]).unwrap().revenue.get(), "{policy:?}");
        live
    });
    let mut revenues = join_all(days).await;
    revenues.sort_unstable();
    revenues.dedup();
    assert_eq!(revenues.len(), 8, "the day tells the policies apart");
}

#[tokio::test]
async fn racing_callers_on_two_routers_earn_within_half_a_percent_of_one_at_a_time() {
    let random = &mut Rng::with_seed(2);
    let (bidders, texts) = (bidders(random, 8000), queries(random, 8192));
    let cluster = TestCluster::start(2).await;
    cluster.put(bidders.clone()).await;
    let callers = texts.chunks(texts.len() / 256).zip(cluster.routers.iter().cycle());
    join_all(callers.map(async |(texts, router)| {
        for text in texts {
            router.show(text).await;
        }
    }))
    .await;
    let live: i64 = cluster.report().await.unwrap().iter().map(|row| row.billed_micros).sum();
    let log = Log::new(texts.into_iter().map(|text| (text, None)), 0).unwrap();
    let alone = Scenario::new(bidders, log).run(Settings::default(), &[]).unwrap().revenue.get();
    assert!(live.abs_diff(alone) as i64 <= alone / 200, "{live} against {alone}");
}
