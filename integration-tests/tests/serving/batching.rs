//! Promise 4: sharding and batching change no decision.

use allot_api::v1::*;
use allot_testkit::{BidderBuilder, TestCluster, model, query, winners};
use fastrand::Rng;

/// Three for each pair of policy and pricing.
const CASES: u64 = 78;
const KEYWORDS: usize = 4;

/// Few amounts make many ties, and small budgets make lists run out in the middle of a batch.
fn random_bidders(case: u64, random: &mut Rng) -> Vec<model::Bidder> {
    let (amounts, step) = ([1, 3, 100][random.usize(..3)], [1, 10_000][random.usize(..2)]);
    let bidders = (0..random.usize(1..60)).map(|number| model::Bidder {
        id: format!("{case}-{number}"),
        budget: step * amounts * random.i64(0..12),
        spent: 0,
        rate: (random.u8(..4) == 0).then(|| random.i64(1..=1_000_000)),
        bids: (0..KEYWORDS).map(|_| step * random.i64(0..=amounts)).collect(),
        planned: (0..KEYWORDS).map(|_| random.u8(..8) == 0).collect(),
        weight: 1.0,
    });
    bidders.collect()
}

fn update(case: u64, bidder: &model::Bidder) -> BidderUpdate {
    let billing = if bidder.rate.is_some() { Billing::Click } else { Billing::Allocation };
    let terms = BidderUpdate {
        id: bidder.id.clone(),
        daily_budget_micros: Some(bidder.budget),
        ..Default::default()
    };
    bidder.bids.iter().enumerate().fold(
        terms.billed_on(billing),
        |update, (keyword, &bid_micros)| {
            let click_rate_ppm = bidder.rate.unwrap_or(0) as u32;
            update.with(Bid {
                keyword: format!("{case} {keyword}"),
                bid_micros,
                click_rate_ppm,
                ..Bid::default()
            })
        },
    )
}

fn plan(case: u64, bidders: &[model::Bidder]) -> PutPlanRequest {
    let planned = |keyword| model::planned(format!("{case} {keyword}"), bidders, keyword);
    PutPlanRequest { queries: (0..KEYWORDS).map(planned).collect() }
}

/// Spends unevenly over a few intervals, and copies the weights that come of it into the model.
async fn spread_weights(cluster: &TestCluster, case: u64, bidders: &mut [model::Bidder]) {
    for keyword in 0..KEYWORDS {
        cluster.sell(&format!("{case} {keyword}"), 8).await;
        cluster.advance(900).await;
    }
    for keyword in 0..KEYWORDS {
        let request = ExplainRequest { query: format!("{case} {keyword}"), ..Default::default() };
        for row in cluster.allocation().explain(request).await.unwrap().into_inner().bidders {
            bidders.iter_mut().find(|it| it.id == row.bidder_id).unwrap().weight = row.weight;
        }
    }
    for bidder in bidders {
        let stored = cluster.bidder(&bidder.id).await;
        bidder.spent = stored.spent_today_micros + stored.held_micros;
    }
}

async fn one_stream_decides_as_the_model_does(shards: usize) {
    let cluster = TestCluster::start(shards).await;
    let policies = [1, 2, 3, 4, 5, 6, 7, 8].map(|number| Policy::try_from(number).unwrap());
    let pricings = [Pricing::First, Pricing::NextBid, Pricing::NextAliveBid, Pricing::Gsp];
    let rules = pricings.into_iter().flat_map(|pricing| policies.map(|policy| (policy, pricing)));
    let rules = rules.filter(|it| match it {
        (Policy::Balance | Policy::Naive | Policy::Slabs, Pricing::Gsp) => false,
        (Policy::Forecast, pricing) => *pricing == Pricing::First,
        _ => true,
    });
    let (mut sold, mut weighted) = (0, 0);
    for (case, rules @ (policy, _)) in (0..CASES).zip(rules.cycle()) {
        let mut random = Rng::with_seed(case * 100 + shards as u64);
        let mut bidders = random_bidders(case, &mut random);
        cluster.put(bidders.iter().map(|bidder| update(case, bidder))).await;
        cluster.configure(model::settings(rules)).await;
        cluster.admin().put_plan(plan(case, &bidders)).await.unwrap();
        if policy == Policy::Adaptive {
            spread_weights(&cluster, case, &mut bidders).await;
            weighted += bidders.iter().filter(|bidder| bidder.weight != 1.0).count();
        }

        let (mut requests, mut expected) = (Vec::<AllocateRequest>::new(), Vec::<Vec<_>>::new());
        let ids_in_ten = [0, 0, 3, 10][random.usize(..4)];
        for number in 0..300 {
            let earlier = random.usize(..=requests.len());
            if requests.get(earlier).is_some_and(|it| !it.request_id.is_empty())
                && random.u8(..4) == 0
            {
                requests.push(requests[earlier].clone());
                expected.push(expected[earlier].clone());
                continue;
            }
            let (keyword, slots) = (random.usize(..KEYWORDS), [1, 1, 2, 5][random.usize(..4)]);
            let reserve_micros = if random.u8(..4) == 0 { bidders[0].bids[keyword] } else { 0 };
            let request_id = if random.u8(..10) < ids_in_ten {
                format!("{case} {number}")
            } else {
                String::new()
            };
            let query = format!("{case} {keyword}");
            requests.push(AllocateRequest {
                query,
                slots: slots as u32,
                reserve_micros,
                request_id,
                ..Default::default()
            });
            expected.push(model::allocate(&mut bidders, rules, (keyword, slots, reserve_micros)));
        }

        let messages = requests.chunks([1, 7, 64, 300][random.usize(..4)]);
        let messages: Vec<_> =
            messages.map(|it| AllocateStreamRequest { requests: it.into() }).collect();
        let mut answers = cluster
            .allocation()
            .allocate_stream(tokio_stream::iter(messages))
            .await
            .unwrap()
            .into_inner();
        let mut expected = expected.iter().enumerate();
        while let Some(message) = answers.message().await.unwrap() {
            for (result, (at, expected)) in message.results.into_iter().zip(&mut expected) {
                let answer = result.into_result().unwrap();
                let expected: Vec<_> =
                    expected.iter().map(|(id, price)| (id.as_str(), *price)).collect();
                assert_eq!(
                    (winners(&answer), answer.partial),
                    (expected, false),
                    "case {case}, query {at}, {rules:?}"
                );
                sold += answer.placements.len();
            }
        }
        assert_eq!(expected.len(), 0, "case {case}: every query is answered");
    }
    assert!(sold > 5000, "the cases sold only {sold} ads");
    assert!(weighted > 50, "only {weighted} bidders had a weight");
}

#[tokio::test]
async fn batches_on_one_shard_equal_the_one_at_a_time_rule() {
    one_stream_decides_as_the_model_does(1).await;
}

#[tokio::test]
async fn batches_on_two_shards_equal_the_one_at_a_time_rule() {
    one_stream_decides_as_the_model_does(2).await;
}

#[tokio::test]
async fn batches_on_five_shards_equal_the_one_at_a_time_rule() {
    one_stream_decides_as_the_model_does(5).await;
}

#[tokio::test]
async fn a_stream_that_is_not_read_slows_only_itself() {
    let cluster = TestCluster::start(1).await;
    cluster
        .put([allot_testkit::bidder("a", "1000000").bids("flood", "0.000001").bids("calm", "1")])
        .await;
    let flood = std::iter::repeat(AllocateStreamRequest { requests: vec![query("flood"); 500] });
    let _unread = cluster.allocation().allocate_stream(tokio_stream::iter(flood)).await.unwrap();

    // The flood is endless, so its spend stands still only once the router has stopped reading it.
    let mut before = 0;
    let stalled = async || {
        assert!(cluster.show("calm").await.is_some());
        let flooded = cluster.bidder("a").await.spent_today_micros % 1_000_000;
        (std::mem::replace(&mut before, flooded) == flooded && flooded > 0).then_some(())
    };
    allot_testkit::eventually("the stream stalls", stalled).await;
    assert!(cluster.show("calm").await.is_some());
}
