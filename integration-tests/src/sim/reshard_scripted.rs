//! Reshards in simulated time, where what a move does to callers is exact.

use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::{AllocateRequest, AllocateResponse, Pricing, UpdateSettingsRequest};
use allot_router::Router;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::client::SimClient;
use super::reshard::{call, list, switch_off_unlisted};
use super::scripted::replicas;
use super::world::{World, router_name};
use crate::audit::ClusterClient;
use crate::{BidderBuilder, bidder, query};

const KEYWORDS: usize = 400;

/// Each keyword has a bidder of its own, and some whose budgets run out.
async fn market(shards: usize, pricing: Pricing) -> (Arc<World>, Vec<Router>) {
    let world = World::with_shape(7, shards, 3);
    let (routers, mut random) = (world.calm(Duration::from_millis(1)), fastrand::Rng::with_seed(1));
    let own =
        (0..KEYWORDS).map(|it| bidder(&format!("own {it}"), "1000").bids(&it.to_string(), "0.01"));
    let scarce = (0..100).map(|number| {
        let keywords = random.choose_multiple(0..KEYWORDS, 12).into_iter();
        keywords.fold(bidder(&number.to_string(), "60"), |it, keyword| {
            it.bids(&keyword.to_string(), &format!("0.{}", random.u8(10..99)))
        })
    });
    let client = SimClient(Arc::clone(&world));
    client.put(0, own.chain(scarce).collect()).await.unwrap();
    let change = UpdateSettingsRequest {
        pricing: pricing.into(),
        reserve_micros: Some(100),
        ..Default::default()
    };
    client.configure(0, change).await.unwrap();
    (world, routers)
}

/// To one more shard, and back.
async fn there_and_back(world: &Arc<World>, router: &Router) {
    for more in [1, 0] {
        list(world, world.file.shards().len() + more);
        call(world, router.clone()).await.unwrap();
    }
    switch_off_unlisted(world);
}

/// What one stream is answered over some seconds, without the tokens.
async fn streamed(router: &Router, with_ids: bool) -> Vec<AllocateResponse> {
    let (stream, mut random, mut answers) =
        (router.stream(), fastrand::Rng::with_seed(2), Vec::new());
    for message in 0..300 {
        let requests = (0..[1, 5, 40, 40, 600][message % 100 / 24]).map(|at| AllocateRequest {
            slots: random.u32(1..3),
            request_id: if with_ids { format!("{message} {at}") } else { String::new() },
            ..query(&random.usize(..KEYWORDS).to_string())
        });
        answers.push(stream.submit(requests.collect(), Default::default).await);
        sleep(Duration::from_millis(random.u64(..40))).await;
    }
    let answers = join_all(answers).await.into_iter().flatten().map(|it| it.into_result().unwrap());
    let mut answers: Vec<_> = answers.collect();
    answers.iter_mut().flat_map(|it| &mut it.placements).for_each(|it| it.token.clear());
    answers
}

#[tokio::test(start_paused = true)]
async fn a_reshard_changes_no_decision_of_a_stream_through_either_router() {
    for (pricing, with_ids, operators) in
        [(Pricing::First, false, 1), (Pricing::Gsp, true, 1), (Pricing::First, true, 0)]
    {
        let undisturbed = streamed(&market(1, pricing).await.1[0], with_ids).await;
        let (world, routers) = market(2, pricing).await;
        let (answers, ()) = tokio::join!(
            streamed(&routers[0], with_ids),
            there_and_back(&world, &routers[operators])
        );
        let differs = answers.iter().zip(&undisturbed).position(|(a, b)| a != b);
        assert_eq!(differs.map(|at| (at, &answers[at], &undisturbed[at])), None);
    }
}

/// Asks about each keyword in a call of its own. Gives the longest that a call took.
async fn every_keyword_is_served(router: &Router, deadline: Duration) -> Duration {
    let call = async |keyword: usize| {
        let (request, began) =
            (AllocateRequest { slots: 20, ..query(&keyword.to_string()) }, Instant::now());
        let answer = router
            .allocate(vec![request], Some(deadline))
            .await
            .unwrap()
            .remove(0)
            .into_result()
            .unwrap();
        let own = answer.placements.iter().filter(|it| it.bidder_id == format!("own {keyword}"));
        assert_eq!((own.count(), answer.partial), (1, false), "{keyword}");
        began.elapsed()
    };
    join_all((0..KEYWORDS).map(call)).await.into_iter().max().unwrap()
}

#[tokio::test(start_paused = true)]
async fn no_call_fails_or_lacks_a_bidder_and_none_waits_half_a_second() {
    for deadline in [Duration::from_secs(5), Duration::from_millis(150)] {
        let (world, routers) = market(2, Pricing::First).await;
        let calls = async {
            loop {
                assert!(
                    every_keyword_is_served(&routers[0], deadline).await
                        < Duration::from_millis(500)
                );
                sleep(Duration::from_millis(55)).await;
            }
        };
        tokio::select! {
            () = calls => {}
            () = there_and_back(&world, &routers[1]) => {}
        }
        every_keyword_is_served(&routers[1], deadline).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_router_that_dies_at_any_step_leaves_a_cluster_that_serves_and_says_what_is_left() {
    let (world, routers) = market(2, Pricing::First).await;
    list(&world, 1);
    // A step takes 4 ms, and a move has fewer than 12.
    for millis in (0..50).step_by(4) {
        let operators = world.state().routers[1].clone().unwrap().handle;
        operators.status().await;
        assert!(
            timeout(Duration::from_millis(20 + millis), call(&world, operators)).await.is_err()
        );
        world.kill_router(1);
        world.start_router(1);
        assert!(
            every_keyword_is_served(&routers[0], Duration::from_secs(5)).await
                < Duration::from_millis(500)
        );
    }
    let left = routers[0].whole_status().await.resharding.unwrap();
    assert_eq!((left.shards, left.partitions_left), (1, routers[0].status().await[1].partitions));
    assert!(left.partitions_left < 512);
    call(&world, routers[0].clone()).await.unwrap();
    switch_off_unlisted(&world);
    assert_eq!(routers[0].whole_status().await.resharding, None);
    every_keyword_is_served(&routers[0], Duration::from_secs(5)).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_owner_that_is_lost_in_mid_move_costs_only_bidders_that_are_its_own_or_on_their_way()
{
    let mut was_explained = false;
    for millis in (0..60).step_by(8) {
        let (world, routers) = market(2, Pricing::First).await;
        list(&world, 1);
        timeout(Duration::from_millis(20 + millis), call(&world, routers[1].clone()))
            .await
            .unwrap_err();
        replicas(&world, 0).iter().for_each(|address| world.crash(address));
        sleep(Duration::from_secs(2)).await;

        let requests = (0..KEYWORDS).map(|it| query(&it.to_string())).collect();
        let answers = routers[0].allocate(requests, Some(Duration::from_secs(1))).await.unwrap();
        let answers: Vec<_> = answers.into_iter().map(|it| it.into_result().unwrap()).collect();
        assert!(answers.iter().all(|it| it.partial));
        assert!(answers.iter().filter(|it| !it.placements.is_empty()).count() > KEYWORDS / 2);
        was_explained |= routers[0].status().await[1]
            .warnings
            .iter()
            .any(|it| it.contains("waits for shard 0, and their bidders"));

        replicas(&world, 0).iter().for_each(|address| super::node::boot(&world, address));
        call(&world, routers[0].clone()).await.unwrap();
        every_keyword_is_served(&routers[0], Duration::from_secs(5)).await;
    }
    assert!(was_explained);
}

#[tokio::test(start_paused = true)]
async fn a_router_that_is_cut_off_between_the_steps_of_a_large_round_misses_no_bidder() {
    for millis in 0..5 {
        call_that_is_cut_off_after(Duration::from_millis(millis)).await;
    }
}

async fn call_that_is_cut_off_after(time: Duration) {
    let (world, routers) = market(2, Pricing::First).await;
    let links = world.file.shards().flat_map(|it| it.1).map(|it| (router_name(0), it.clone()));
    routers[0].status().await;
    list(&world, 1);
    // What the router sends next is held up for a few moves.
    let held_up = async {
        sleep(time).await;
        world.state().blocked.extend(links);
        timeout(Duration::from_millis(780), call(&world, routers[1].clone())).await.unwrap_err();
        world.state().blocked.clear();
    };
    // Few enough slots for one round.
    let requests = (0..300).map(|it| AllocateRequest { slots: 3, ..query(&it.to_string()) });
    let (answers, ()) = tokio::join!(routers[0].allocate(requests.collect(), None), held_up);
    for (keyword, answer) in answers.unwrap().into_iter().enumerate() {
        let AllocateResponse { placements, partial } = answer.into_result().unwrap();
        let has_own = placements.iter().any(|it| it.bidder_id == format!("own {keyword}"));
        assert!(partial || has_own || placements.len() == 3, "{keyword}");
    }
}
