//! Learned click rates. Clicks come at exact rates, so that only the estimate can be off.

use std::collections::{BTreeMap, HashMap};

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, Calls, TestCluster, bid, bidder, query};

const HOUR: i64 = 3600;

fn seller(id: &str, amount: &str) -> BidderUpdate {
    bidder(id, "1000000")
        .billed_on(Billing::Click)
        .with(Bid { click_rate_ppm: 30_000, ..bid("q", amount) })
}

async fn rate(calls: &Calls, id: &str) -> f64 {
    let found =
        calls.admin().get_bidder(GetBidderRequest { id: id.into() }).await.unwrap().into_inner();
    f64::from(found.learned_click_rates_ppm[0]) / 1e6
}

#[track_caller]
fn assert_near(rate: f64, truth: f64) {
    assert!((rate / truth - 1.0).abs() < 0.1, "{rate} is not {truth}");
}

struct Shop {
    cluster: TestCluster,
    request: AllocateRequest,
    delay_hours: i64,
    /// The part of a click that each bidder is owed.
    owed: HashMap<String, f64>,
    clicks: BTreeMap<i64, Vec<Event>>,
}

impl Shop {
    async fn open(replicas: usize, sellers: impl IntoIterator<Item = BidderUpdate>) -> Self {
        let cluster = TestCluster::with_replicas(1, replicas).await;
        cluster
            .configure(UpdateSettingsRequest {
                click_rates: ClickRates::Learned.into(),
                ..Default::default()
            })
            .await;
        cluster.put(sellers).await;
        Self {
            cluster,
            request: query("q"),
            delay_hours: 0,
            owed: HashMap::new(),
            clicks: BTreeMap::new(),
        }
    }

    /// Serves 200 requests an hour, and gives the last hour's winners.
    async fn serve(&mut self, hours: usize, truth: impl Fn(&str) -> f64) -> Vec<String> {
        let mut winners = Vec::new();
        for _ in 0..hours {
            let now = self.cluster.clocks[0].now();
            winners.clear();
            for answer in self.cluster.batch(vec![self.request.clone(); 200]).await {
                for (slot, Placement { bidder_id, token, .. }) in
                    answer.unwrap().placements.into_iter().enumerate()
                {
                    let weight = self
                        .request
                        .slot_weights_ppm
                        .get(slot)
                        .map_or(1.0, |it| f64::from(*it) / 1e6);
                    let owed = self.owed.entry(bidder_id.clone()).or_default();
                    *owed += weight * truth(&bidder_id);
                    if *owed >= 1.0 {
                        *owed -= 1.0;
                        self.clicks.entry(now + self.delay_hours * HOUR).or_default().push(Event {
                            token,
                            kind: EventKind::Click.into(),
                            ..Default::default()
                        });
                    }
                    winners.push(bidder_id);
                }
            }
            self.cluster.events(self.clicks.remove(&now).unwrap_or_default()).await;
            self.cluster.advance(HOUR).await;
        }
        winners
    }
}

#[tokio::test]
async fn a_rate_starts_as_given_follows_its_clicks_and_follows_them_when_they_halve() {
    let mut shop = Shop::open(1, [seller("a", "1")]).await;
    assert_eq!(shop.cluster.show("q").await.unwrap().expected_micros, 30_000);
    shop.serve(24, |_| 0.3).await;
    let learned = rate(&shop.cluster, "a").await;
    assert_near(learned, 0.3);
    // Nothing that happens within an interval changes a rate.
    let shown = shop.cluster.show("q").await.unwrap();
    shop.cluster.click(&shown).await;
    assert_eq!(
        (shown.expected_micros, rate(&shop.cluster, "a").await),
        ((learned * 1e6).round() as i64, learned)
    );
    shop.serve(24, |_| 0.15).await;
    assert_near(rate(&shop.cluster, "a").await, 0.15);

    shop.cluster
        .configure(UpdateSettingsRequest {
            click_rates: ClickRates::Given.into(),
            ..Default::default()
        })
        .await;
    assert_eq!(shop.cluster.show("q").await.unwrap().expected_micros, 30_000);
}

#[tokio::test]
async fn neither_a_lower_slot_nor_late_clicks_bias_a_rate() {
    let mut shop = Shop::open(1, [seller("top", "9"), seller("low", "1")]).await;
    shop.request =
        AllocateRequest { slots: 2, slot_weights_ppm: vec![1_000_000, 400_000], ..query("q") };
    shop.delay_hours = 6;
    // A third of the clicks are still to come.
    shop.serve(18, |_| 0.1).await;
    assert_near(rate(&shop.cluster, "top").await, 0.1);
    assert_near(rate(&shop.cluster, "low").await, 0.1);
}

#[tokio::test]
async fn a_good_new_ad_is_found_within_a_day_and_a_poor_one_dropped() {
    let truth = |id: &str| {
        [("old", 0.06), ("good", 0.12), ("poor", 0.01)].iter().find(|it| it.0 == id).unwrap().1
    };
    for (new, winner) in [("good", "good"), ("poor", "old")] {
        let mut shop = Shop::open(1, [seller("old", "1")]).await;
        shop.serve(6, truth).await;
        shop.cluster.put([seller(new, "1")]).await;
        assert!(shop.serve(12, truth).await.iter().all(|id| id == winner), "{new}");
        assert!(shop.owed.contains_key(new), "{new} was never tried");
    }
}

#[tokio::test]
async fn rates_survive_a_new_leader_an_import_of_the_same_bids_and_a_backup() {
    let mut shop = Shop::open(3, [seller("a", "1")]).await;
    shop.serve(3, |_| 0.2).await;
    let (cluster, learned) = (&shop.cluster, rate(&shop.cluster, "a").await);
    assert_near(learned, 0.2);
    let shard = cluster.until_whole().await.remove(0);
    cluster
        .lead(&shard.replicas.iter().find(|it| it.address != shard.leader).unwrap().address)
        .await;
    cluster.put([seller("a", "2").bids("other", "1")]).await;
    assert_eq!(cluster.show("q").await.unwrap().expected_micros, (2e6 * learned).round() as i64);
    assert_near(rate(&*cluster.restored(2).await, "a").await, learned);
}

#[tokio::test]
async fn a_corrected_rate_counts_once_and_a_new_bid_lifts_no_other() {
    let with_rates = |click_rate_ppm, keywords: &[&str]| {
        let rated = |keyword: &&str| Bid { click_rate_ppm, ..bid(keyword, "1") };
        let bids = Some(BidList { bids: keywords.iter().map(rated).collect() });
        BidderUpdate { bids, ..seller("a", "1") }
    };
    let mut shop = Shop::open(1, [with_rates(20_000, &["unseen", "q"])]).await;
    shop.serve(4, |_| 0.1).await;
    shop.cluster.put([with_rates(100_000, &["unseen", "q", "new"])]).await;
    assert_near(rate(&shop.cluster, "a").await, 0.1);
    shop.cluster.advance(7 * HOUR).await;
    assert_near(rate(&shop.cluster, "a").await, 0.1);
}
