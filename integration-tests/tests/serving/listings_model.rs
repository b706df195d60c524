//! Promise 4 with every feature on: a stream's answers are those of the one-at-a-time model.

use allot_api::v1::*;
use allot_auction::Micros;
use allot_testkit::model::listings::{Seller, allocate};
use allot_testkit::{TestCluster, model};
use fastrand::Rng;

const LABELS: [&str; 4] = ["country:de", "country:at", "device:tv", "aisle:boots"];

const WALLETS: usize = 3;

/// Each case has words and ads of its own.
struct Case {
    number: u64,
    random: Rng,
    amounts: i64,
}

impl Case {
    fn name(&mut self, kind: &str, count: u8) -> String {
        format!("{kind}{}x{}", self.number, self.random.u8(..count))
    }

    fn sometimes(&mut self, one_in: u8) -> bool {
        self.random.u8(..one_in) == 0
    }

    fn bid(&mut self) -> Bid {
        let (match_type, keyword) = match self.random.u8(..6) {
            0 => (MatchType::Exact, self.name("word", 3)),
            1 | 2 => (MatchType::Broad, self.name("word", 3)),
            3 => (MatchType::Label, self.name("page:", 2)),
            _ => (MatchType::Candidate, String::new()),
        };
        let is_candidate = match_type == MatchType::Candidate;
        Bid {
            keyword,
            match_type: match_type.into(),
            negative: !is_candidate && self.sometimes(12),
            bid_micros: 1000 * self.random.i64(1..=self.amounts),
            ad_id: if is_candidate || !self.sometimes(4) {
                self.name("ad", 12)
            } else {
                String::new()
            },
            click_rate_ppm: [0, 500_000, self.random.u32(1..1_000_000)][self.random.usize(..3)],
        }
    }

    fn seller(&mut self, number: usize) -> Seller {
        let bidder = model::Bidder {
            id: format!("{}-{number}", self.number),
            budget: 1000 * self.amounts * self.random.i64(0..30),
            spent: 0,
            rate: self.random.bool().then_some(1),
            bids: Vec::new(),
            planned: Vec::new(),
            weight: 1.0,
        };
        let labels = ["country:de", "country:at", "-device:tv", "aisle:boots"];
        Seller {
            bidder,
            bids: (0..self.random.u8(1..10)).map(|_| self.bid()).collect(),
            targeting: labels.into_iter().filter(|_| self.sometimes(8)).map(Into::into).collect(),
            is_scheduled: !self.sometimes(10),
            cap: self.sometimes(3).then(|| self.random.usize(1..4)),
            max_slots: if self.number.is_multiple_of(3) {
                1
            } else {
                [1, 1, 2, 4][self.random.usize(..4)]
            },
            wallet: (self.number % 7 < 4 && !self.sometimes(3))
                .then(|| self.random.usize(..WALLETS)),
            seen: Default::default(),
        }
    }

    fn request(&mut self, number: usize) -> AllocateRequest {
        let candidates = (0..[0, 0, 3, 10][self.random.usize(..4)]).map(|_| Candidate {
            ad_id: self.name("ad", 14),
            click_rate_ppm: [0, 0, 100_000][self.random.usize(..3)],
            quality_ppm: [0, 0, 500_000, self.random.u32(1..1_000_000)][self.random.usize(..4)],
        });
        let candidates: Vec<_> = candidates.collect();
        let mut labels: Vec<String> =
            LABELS.into_iter().filter(|_| self.sometimes(3)).map(Into::into).collect();
        labels.extend(self.sometimes(3).then(|| self.name("page:", 2)));
        let words = self.random.usize(usize::from(candidates.is_empty() && labels.is_empty())..3);
        AllocateRequest {
            query: (0..words).map(|_| self.name("word", 4)).collect::<Vec<_>>().join(" "),
            slots: [1, 2, 3, 6][self.random.usize(..4)],
            reserve_micros: if self.sometimes(5) { 500 * self.amounts } else { 0 },
            click_reserve_micros: if self.sometimes(5) { 500 * self.amounts } else { 0 },
            request_id: if self.number % 4 == 1 && self.sometimes(2) {
                format!("{} {number}", self.number)
            } else {
                String::new()
            },
            candidates_only: !candidates.is_empty() && self.sometimes(2),
            candidates,
            labels,
            user_id: if self.sometimes(3) { String::new() } else { self.name("user", 9) },
            slot_weights_ppm: [1_000_000, 600_000, 333_333][..self.random.usize(..4)].into(),
        }
    }
}

fn wallet_id(case: u64, wallet: usize) -> String {
    format!("{case} {wallet}")
}

fn update(case: u64, seller: &Seller) -> BidderUpdate {
    BidderUpdate {
        wallet: seller.wallet.map(|it| wallet_id(case, it)),
        id: seller.bidder.id.clone(),
        daily_budget_micros: Some(seller.bidder.budget),
        billing: seller.bidder.rate.map_or(Billing::Allocation, |_| Billing::Click).into(),
        bids: Some(BidList { bids: seller.bids.clone() }),
        targeting: Some(seller.targeting.join(" ")),
        // The cases run on a Sunday.
        schedule: Some(if seller.is_scheduled { "sat-mon" } else { "mon-sat" }.into()),
        frequency_cap: seller.cap.map(|cap| format!("{cap}/24h")),
        max_slots: Some(seller.max_slots as u32),
        ..Default::default()
    }
}

/// Lets an interval end, and copies the rates and the money that come of it into the model.
async fn learn(cluster: &TestCluster, sellers: &mut [Seller], shown: Vec<Placement>) {
    let clicks = shown.into_iter().step_by(3).map(|it| Event {
        token: it.token,
        kind: EventKind::Click.into(),
        ..Default::default()
    });
    cluster.events(clicks.collect()).await;
    cluster.advance(180).await;
    for seller in sellers {
        let request = GetBidderRequest { id: seller.bidder.id.clone() };
        let found = cluster.admin().get_bidder(request).await.unwrap().into_inner();
        seller
            .bids
            .iter_mut()
            .zip(found.learned_click_rates_ppm)
            .for_each(|(bid, rate)| bid.click_rate_ppm = rate);
        seller.bidder.spent = found.bidder.map_or(0, |it| it.spent_today_micros + it.held_micros);
    }
}

async fn a_stream_decides_as_the_model_does(shards: usize) {
    use {Policy::*, Pricing::*};
    let cluster = TestCluster::start(shards).await;
    let rules = [First, NextBid, NextAliveBid, Gsp].into_iter().flat_map(|pricing| {
        [Msvv, Greedy, Balance, Naive, Slabs, Ranking].map(|policy| (policy, pricing))
    });
    let rules = rules.filter(|it| !matches!(it, (Balance | Naive | Slabs, Gsp)));
    let (mut sold, mut repeats, mut emptied) = (0, 0, 0);
    for (number, rules) in (0..42).zip(rules.cycle()) {
        let mut random = Rng::with_seed(number * 100 + shards as u64);
        let mut case = Case { number, amounts: [1, 3, 100][random.usize(..3)], random };
        let mut sellers: Vec<_> = (0..case.random.usize(2..50)).map(|it| case.seller(it)).collect();
        let learns = number % 5 == 2;
        let click_rates = if learns { ClickRates::Learned } else { ClickRates::Given }.into();
        // No hold outlasts an interval, so the money that is read back is all there is.
        cluster
            .configure(UpdateSettingsRequest {
                click_rates,
                hold_seconds: Some(60),
                ..model::settings(rules)
            })
            .await;
        let mut wallets = [0; WALLETS].map(|_| 1000 * case.amounts * case.random.i64(1..40));
        for (at, micros) in wallets.iter().enumerate() {
            cluster.add_wallet(&wallet_id(number, at), &Micros::clamped(*micros).to_string()).await;
        }
        cluster.put(sellers.iter().map(|it| update(number, it))).await;
        let mut shown = Vec::new();
        for half in 0..2 {
            if learns {
                learn(&cluster, &mut sellers, std::mem::take(&mut shown)).await;
                for (at, left) in wallets.iter_mut().enumerate() {
                    *left = cluster.wallet(&wallet_id(number, at)).await.balance_micros;
                }
            }
            let requests: Vec<_> = (0..100).map(|it| case.request(100 * half + it)).collect();
            let messages = requests.chunks([1, 7, 100][case.random.usize(..3)]);
            let messages: Vec<_> =
                messages.map(|it| AllocateStreamRequest { requests: it.into() }).collect();
            let mut answers = cluster
                .allocation()
                .allocate_stream(tokio_stream::iter(messages))
                .await
                .unwrap()
                .into_inner();
            let mut requests = requests.iter();
            while let Some(message) = answers.message().await.unwrap() {
                for (result, request) in message.results.into_iter().zip(&mut requests) {
                    let AllocateResponse { placements, partial } = result.into_result().unwrap();
                    let bare = placements.iter().map(|it| Placement {
                        token: String::new(),
                        billing: 0,
                        ..it.clone()
                    });
                    let expected = allocate((&mut sellers, &mut wallets), rules, request);
                    assert_eq!(
                        (Vec::from_iter(bare), partial),
                        (expected, false),
                        "case {number}, {rules:?}, {request:?}"
                    );
                    repeats += placements
                        .windows(2)
                        .filter(|it| it[0].bidder_id == it[1].bidder_id)
                        .count();
                    sold += placements.len();
                    shown.extend(placements);
                }
            }
            assert_eq!(requests.len(), 0);
        }
        emptied += wallets.iter().filter(|left| **left < 1000 * case.amounts).count();
    }
    assert!(
        sold > 7000 && repeats > 300 && emptied > 25,
        "only {sold} ads, {repeats} after one of the same bidder, and {emptied} wallets emptied"
    );
}

#[tokio::test]
async fn listings_on_one_shard_equal_the_one_at_a_time_rule() {
    a_stream_decides_as_the_model_does(1).await;
}

#[tokio::test]
async fn listings_on_two_shards_equal_the_one_at_a_time_rule() {
    a_stream_decides_as_the_model_does(2).await;
}

#[tokio::test]
async fn listings_on_five_shards_equal_the_one_at_a_time_rule() {
    a_stream_decides_as_the_model_does(5).await;
}
