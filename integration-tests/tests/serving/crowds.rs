//! Promise 4 where each query matches hundreds of bids, so that most are never looked at.

use std::collections::BTreeSet;

use allot_api::v1::*;
use allot_testkit::{TestCluster, model, query, winners};
use fastrand::Rng;

const WORDS: [&str; 5] = ["red", "oak", "desk", "lamp", "set"];
const QUERIES: usize = 6;

fn text(random: &mut Rng, most_words: usize) -> String {
    let words = (0..random.usize(1..=most_words)).map(|_| WORDS[random.usize(..WORDS.len())]);
    words.collect::<Vec<_>>().join(" ")
}

fn matches(bid: &Bid, query: &str) -> bool {
    let has = |words: &str| format!(" {query} ").contains(&format!(" {words} "));
    match bid.match_type() {
        MatchType::Phrase => has(&bid.keyword),
        MatchType::Broad => bid.keyword.split(' ').all(has),
        _ => bid.keyword == query,
    }
}

/// A bidder's best bid may be more than it has left while a lower one is not, and then it is out.
fn bidder(number: usize, queries: &[String], random: &mut Rng) -> (BidderUpdate, model::Bidder) {
    let most = [3, 40][number % 2];
    let budget = 1000 * random.i64(1..=6 * most);
    let rate = (random.u8(..4) == 0).then(|| random.i64(100_000..=1_000_000));
    let bids = (0..random.usize(1..8)).map(|_| Bid {
        keyword: text(random, 2),
        match_type: random.i32(1..=3),
        bid_micros: 1000 * random.i64(0..=most),
        click_rate_ppm: rate.unwrap_or(500_000) as u32,
        negative: random.u8(..12) == 0,
        ..Bid::default()
    });
    let bids: Vec<_> = bids.collect();
    let best = |query: &String| {
        let matching = bids.iter().filter(|bid| matches(bid, query));
        let amounts = matching.clone().map(|bid| bid.bid_micros).filter(|it| *it <= budget);
        amounts.max().filter(|_| !matching.clone().any(|bid| bid.negative)).unwrap_or(0)
    };
    let (id, best) = (number.to_string(), queries.iter().map(best).collect());
    let update = BidderUpdate {
        id: id.clone(),
        daily_budget_micros: Some(budget),
        bids: Some(BidList { bids }),
        ..Default::default()
    };
    let planned = vec![number.is_multiple_of(7); QUERIES];
    (update, model::Bidder { id, budget, spent: 0, rate, bids: best, planned, weight: 1.0 })
}

#[tokio::test]
async fn crowded_phrase_and_broad_auctions_equal_the_one_at_a_time_rule() {
    let rules = [
        (Policy::Msvv, Pricing::First),
        (Policy::Greedy, Pricing::First),
        (Policy::Balance, Pricing::First),
        (Policy::Msvv, Pricing::Gsp),
        (Policy::Msvv, Pricing::NextBid),
        (Policy::Naive, Pricing::NextAliveBid),
        (Policy::Naive, Pricing::First),
        (Policy::Forecast, Pricing::First),
    ];
    for (seed, rules) in (0..).zip(rules) {
        let (cluster, mut random) = (TestCluster::start(2).await, Rng::with_seed(seed));
        let queries: Vec<_> = (0..QUERIES).map(|_| text(&mut random, 4)).collect();
        let (updates, mut bidders): (Vec<_>, Vec<_>) =
            (0..400).map(|number| bidder(number, &queries, &mut random)).unzip();
        cluster.put(updates).await;
        // Click rates begin to count only now, which reorders bids that are filed already.
        let per_click = bidders.iter().filter(|it| it.rate.is_some()).map(|it| BidderUpdate {
            id: it.id.clone(),
            billing: Billing::Click.into(),
            ..Default::default()
        });
        cluster.put(per_click).await;
        cluster.configure(model::settings(rules)).await;
        let distinct: BTreeSet<_> = queries.iter().cloned().collect();
        let plan = distinct.into_iter().map(|query| model::planned(query, &bidders, 0));
        cluster.admin().put_plan(PutPlanRequest { queries: plan.collect() }).await.unwrap();

        let mut sold = 0;
        for size in [1, 3, 700, 20, 700] {
            let asks = (0..size).map(|_| (random.usize(..QUERIES), [1, 1, 3][random.usize(..3)]));
            let asks: Vec<_> = asks.collect();
            let requests =
                asks.iter().map(|&(at, slots)| AllocateRequest { slots, ..query(&queries[at]) });
            for (answer, (at, slots)) in cluster.batch(requests.collect()).await.iter().zip(asks) {
                let expected = model::allocate(&mut bidders, rules, (at, slots as usize, 0));
                let expected: Vec<_> = expected.iter().map(|(id, price)| (&**id, *price)).collect();
                assert_eq!(winners(answer.as_ref().unwrap()), expected, "{rules:?}, {sold} sold");
                sold += expected.len();
            }
        }
        assert!(sold > 1000, "{rules:?} sold only {sold} ads");
    }
}
