//! Promises 4 and 6, with no fault but the callers themselves.
//!
//! One seed draws a market for a caller whose answers must be the model's, and another that heavy
//! callers work on meanwhile. A third caller makes single calls on a short deadline throughout.
//! Scoring and indexing take simulated time, so a replica that works too long at once loses its lead.

mod market;

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::*;
use allot_router::Router;
use fastrand::Rng;
use futures::future::join_all;
use tokio::time::sleep;

use self::market::{Answer, Market, Query, any_size};
use super::world::World;
use crate::{BidderBuilder, bidder, model, query};

/// What one run did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// The ads that were as the model has them.
    pub checked_ads: usize,
    pub heavy_ads: usize,
    pub hurried_calls: usize,
}

/// Panics, with the cause, if a promise is broken.
pub fn run(seed: u64) -> Report {
    super::in_paused_time(async {
        let mut random = Rng::with_seed(seed);
        let world = World::with_shape(random.u64(..), random.usize(1..=3), 3);
        let report = play(&world, random).await;
        let mut state = world.state();
        state.clear();
        assert_eq!(state.violation, None);
        report
    })
}

async fn play(world: &Arc<World>, mut random: Rng) -> Report {
    let latency = Duration::from_millis([1, 1, 5, 20][random.usize(..4)]);
    let routers = world.calm(latency);
    let router = &routers[0];
    let rules = configure(router, &mut random).await;
    let (mut checked, heavy) =
        (Market::draw("c", 6000, &mut random), Market::draw("h", 40_000, &mut random));
    for bidders in [checked.updates(), heavy.updates(), vec![bidder("b", "1000000").bids("b", "1")]]
    {
        router.put_bidders(PutBiddersRequest { bidders }).await.expect("the bidders are accepted");
    }
    let terms = async || router.status().await.iter().map(|shard| shard.term).collect::<Vec<_>>();
    let (terms_before, done) = (terms().await, Cell::new(false));

    let queries = checked.queries(checked.affordable_queries(), &mut random);
    let deadline = Duration::from_millis(random.u64(200..1000)) + 10 * latency;
    let work = async {
        let others = &routers[random.usize(..routers.len())];
        let both =
            tokio::join!(send(router, &queries, random.fork()), press(others, &heavy, random));
        done.set(true);
        both
    };
    let ((answers, heavy_ads), hurried_calls) = tokio::join!(work, hurry(router, deadline, &done));

    let mut by_id = HashMap::new();
    for (at, (query, answer)) in queries.iter().zip(&answers).enumerate() {
        let expected = match query.0.request_id.as_str() {
            "" => checked.allocate(rules, query),
            id => by_id.entry(id).or_insert_with(|| checked.allocate(rules, query)).clone(),
        };
        assert_eq!(*answer, expected, "query {at} under {rules:?}: {:?}", query.0);
    }
    assert_eq!(terms().await, terms_before, "there was an election");
    Report { checked_ads: answers.iter().map(Vec::len).sum(), heavy_ads, hurried_calls }
}

/// Weights move with the time, which the model does not have, so `adaptive` is left out.
async fn configure(router: &Router, random: &mut Rng) -> (Policy, Pricing) {
    use Policy::*;
    loop {
        let policy =
            [Msvv, Msvv, Msvv, Greedy, Balance, Naive, Slabs, Ranking, Forecast][random.usize(..9)];
        let pricing = Pricing::try_from([1, 1, 2, 3, 4, 4][random.usize(..6)]).unwrap_or_default();
        let settings = UpdateSettingsRequest {
            // No hold lapses during a run.
            hold_seconds: Some(24 * 3600),
            request_id_window_seconds: Some(3600),
            ..model::settings((policy, pricing))
        };
        if router.update_settings(settings).await.is_ok() {
            return (policy, pricing);
        }
    }
}

/// Sends queries in order, on a stream or in batches. All must get whole answers.
async fn send(router: &Router, queries: &[Query], mut random: Rng) -> Vec<Answer> {
    let (stream, is_streamed) = (router.stream(), random.u8(..3) > 0);
    let (mut rest, mut results, mut streamed) = (queries, Vec::new(), Vec::new());
    let largest = any_size(&mut random, 10_000).max(queries.len() / 100);
    while let Some(some) =
        rest.split_off(..random.usize(1..=largest).min(rest.len())).filter(|it| !it.is_empty())
    {
        let requests = some.iter().map(|(request, _)| request.clone()).collect();
        if is_streamed {
            streamed.push(tokio::spawn(stream.submit(requests, Default::default).await));
            if random.u8(..8) == 0 {
                sleep(Duration::from_millis(random.u64(..5))).await;
            }
        } else {
            results.extend(router.allocate(requests, None).await.expect("the batch is admitted"));
        }
    }
    results.extend(join_all(streamed).await.into_iter().flatten().flatten());
    assert_eq!(results.len(), queries.len());
    let answer = |result: AllocateResult| {
        let answer = result.into_result().expect("the query is answered");
        assert!(!answer.partial, "an answer is partial");
        answer.placements.into_iter().map(|it| (it.bidder_id, it.ad_id, it.price_micros)).collect()
    };
    results.into_iter().map(answer).collect()
}

/// A large batch, then explanations beside a large bidder that comes, changes and goes.
async fn press(router: &Router, market: &Market, mut random: Rng) -> usize {
    let queries = market
        .queries(any_size(&mut random, 10_000).max(any_size(&mut random, 10_000)), &mut random);
    let ads = send(router, &queries, random.fork()).await.iter().map(Vec::len).sum();

    let request = ExplainRequest { query: market.text(&[0, 1]), ..Default::default() };
    let explain = async |_| {
        assert!(!router.explain(request.clone(), None).await.expect("it is explained").partial);
    };
    let (explanations, bids) = (any_size(&mut random, 64), any_size(&mut random, 50_000));
    let edit = async {
        for amount in ["1", "2"] {
            let bid = |number: usize| Bid {
                ad_id: number.to_string(),
                ..crate::bid(&market.text(&[number % 97]), amount)
            };
            let bids = Some(BidList { bids: (0..bids).map(bid).collect() });
            let bidders = vec![BidderUpdate { bids, ..bidder("large", "10") }];
            router.put_bidders(PutBiddersRequest { bidders }).await.expect("it is accepted");
        }
        router.delete_bidder(DeleteBidderRequest { id: "large".into() }).await.expect("it goes");
    };
    tokio::join!(join_all((0..explanations).map(explain)), edit);
    ads
}

/// Calls again and again until `done`, and counts the calls. Each must get its ad in time.
async fn hurry(router: &Router, deadline: Duration, done: &Cell<bool>) -> usize {
    let mut calls = 0;
    while !done.get() {
        let results =
            router.allocate(vec![query("b")], Some(deadline)).await.expect("it is admitted");
        let answer = results.into_iter().next().unwrap_or_default().into_result();
        let is_whole = |it: &AllocateResponse| it.placements.len() == 1 && !it.partial;
        assert!(answer.as_ref().is_ok_and(is_whole), "a caller with {deadline:?} got {answer:?}");
        calls += 1;
        sleep(Duration::from_millis(10)).await;
    }
    calls
}
