//! Single faults in simulated time, where how long a call takes is exact.

use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::*;
use allot_protocol::ShardId;
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::client::SimClient;
use super::world::World;
use crate::audit::ClusterClient;
use crate::in_process::id_on;
use crate::{BidderBuilder, bidder, query, winners};

pub const DEADLINE: Duration = Duration::from_secs(8);

/// Two shards. The bidder on the first bids 2, and the one on the second 1.
pub async fn two_shards() -> (SimClient, [String; 2]) {
    with_two_bidders(World::with_shape(7, 2, 3)).await
}

pub async fn with_two_bidders(world: Arc<World>) -> (SimClient, [String; 2]) {
    let client = SimClient(world);
    let ids = [id_on(0, 2, "high"), id_on(1, 2, "low")];
    let bidders =
        [(&ids[0], "2"), (&ids[1], "1")].map(|(id, bid)| bidder(id, "1000000").bids("a", bid));
    client.put(0, bidders.into()).await.unwrap();
    client.put(1, vec![]).await.unwrap();
    (client, ids)
}

pub fn replicas(world: &World, shard: usize) -> Vec<String> {
    world.file.shards().find(|it| it.0 == ShardId(shard)).unwrap().1.into()
}

pub async fn timed(
    client: &SimClient,
    request: AllocateRequest,
    deadline: Duration,
) -> (Result<AllocateResponse, Failure>, Duration) {
    let began = Instant::now();
    let results =
        client.allocate(0, vec![request], deadline).await.expect("the answer beats the deadline");
    (results.unwrap().remove(0).into_result(), began.elapsed())
}

fn pause(world: &Arc<World>, addresses: &[String]) {
    for address in addresses {
        world.state().hosts.get_mut(address).unwrap().paused_until =
            Instant::now() + Duration::from_secs(3600);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_shard_costs_a_part_of_one_deadline_and_then_no_time_at_all() {
    let (client, [_, low]) = two_shards().await;
    pause(&client.0, &replicas(&client.0, 0));
    let hurried = async {
        sleep(Duration::from_millis(10)).await;
        timed(&client, query("a"), Duration::from_millis(200)).await
    };
    let (patient, hurried) = tokio::join!(timed(&client, query("a"), DEADLINE), hurried);
    let later = timed(&client, query("a"), DEADLINE).await;
    for ((answer, time), most_millis) in [(hurried, 120), (patient, 1100), (later, 30)] {
        let answer = answer.unwrap();
        assert_eq!((winners(&answer), answer.partial), (vec![(low.as_str(), 1_000_000)], true));
        assert!(time < Duration::from_millis(most_millis), "{time:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slot_in_doubt_is_not_given_to_the_runner_up_and_a_confirmed_one_is_returned() {
    for request_id in
        [String::new(), (0..).map(|it| it.to_string()).find(|it| home_of(it) == 1).unwrap()]
    {
        for slots in [1, 2] {
            let (client, [_, low]) = two_shards().await;
            // The leader still scores from memory, but cannot commit.
            let mut followers = replicas(&client.0, 0);
            followers.retain(|address| !client.0.state().hosts[address].leads);
            pause(&client.0, &followers);
            let request = AllocateRequest { slots, request_id: request_id.clone(), ..query("a") };
            match timed(&client, request, DEADLINE).await.0 {
                Ok(answer) => assert_eq!(
                    (slots, winners(&answer), answer.partial),
                    (2, vec![(low.as_str(), 1_000_000)], true)
                ),
                Err(failure) => {
                    assert_eq!((slots, failure.reason()), (1, FailureReason::OutcomeUnknown))
                }
            }
        }
    }
}

fn home_of(request_id: &str) -> u16 {
    allot_protocol::pb::RequestKey::of(request_id).partition().0 % 2
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_at_once() {
    let (client, _) = two_shards().await;
    pause(&client.0, &[replicas(&client.0, 0), replicas(&client.0, 1)].concat());
    let call = async |_| {
        let began = Instant::now();
        let refusal = client.allocate(0, vec![query("a"); 10_000], DEADLINE).await.unwrap().err();
        refusal.map(|failure| (failure.reason(), began.elapsed() < Duration::from_millis(5)))
    };
    let refusals: Vec<_> = join_all((0..10).map(call)).await.into_iter().flatten().collect();
    assert_eq!(refusals, [(FailureReason::Overloaded, true); 4]);
}

#[tokio::test(start_paused = true)]
async fn a_cluster_that_was_off_for_a_week_catches_up_and_still_knows_its_request_ids() {
    let (client, _) = two_shards().await;
    let request = AllocateRequest { request_id: "x".into(), ..query("a") };
    let before = timed(&client, request.clone(), DEADLINE).await.0;
    let all = [replicas(&client.0, 0), replicas(&client.0, 1)].concat();
    all.iter().for_each(|address| client.0.crash(address));
    client.0.state().epoch += 7 * 24 * 3600;
    all.iter().for_each(|address| super::node::boot(&client.0, address));
    sleep(Duration::from_secs(5)).await;

    assert_eq!(timed(&client, request, DEADLINE).await.0, before);
    for shard in client.status(0).await.unwrap() {
        assert!((client.true_time() - shard.time).abs() <= 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_whose_time_runs_out_while_a_shard_is_silent_is_not_charged() {
    let (client, _) = two_shards().await;
    let silent = replicas(&client.0, 0);
    pause(&client.0, &silent);
    assert_eq!(client.allocate(0, vec![query("a")], Duration::from_millis(20)).await, None);
    sleep(Duration::from_secs(1)).await;
    for address in &silent {
        client.0.crash(address);
        client.0.state().hosts.get_mut(address).unwrap().paused_until = Instant::now();
        super::node::boot(&client.0, address);
    }
    assert_eq!(client.report(0, Default::default()).await, Some(Vec::new()));
}

#[tokio::test(start_paused = true)]
async fn request_ids_last_their_window_and_still_expire_after_every_clock_is_set_back() {
    let (client, _) = two_shards().await;
    client.0.state().epoch -= 3600;
    let request = AllocateRequest { request_id: "x".into(), ..query("a") };
    let first = timed(&client, request.clone(), DEADLINE).await.0.unwrap();
    sleep(Duration::from_secs(30)).await;
    assert_eq!(timed(&client, request.clone(), DEADLINE).await.0.unwrap(), first);
    sleep(Duration::from_secs(45)).await;
    assert_ne!(timed(&client, request, DEADLINE).await.0.unwrap(), first);
}

#[tokio::test(start_paused = true)]
async fn a_call_waits_for_its_own_round_trips_and_not_for_other_calls() {
    let round_trip = Duration::from_millis(100);
    let (client, _) = two_shards().await;
    let routers = client.0.calm(round_trip / 2);
    // The routers learn how long a commit now takes.
    join_all(routers.iter().map(|router| router.status())).await;
    for (has_id, slots, round_trips) in [(false, 1, 3.0), (true, 1, 5.0), (true, 3, 7.0)] {
        let call = async |number: u32| {
            sleep(round_trip * number / 10).await;
            let request_id = if has_id { format!("{slots} {number}") } else { String::new() };
            let (requests, began) =
                (vec![AllocateRequest { slots, request_id, ..query("a") }], Instant::now());
            let results = routers[number as usize % 2].allocate(requests, None).await.unwrap();
            assert!(!results[0].clone().into_result().unwrap().partial);
            began.elapsed().div_duration_f64(round_trip)
        };
        let longest = join_all((0..60).map(call)).await.into_iter().fold(0.0, f64::max);
        assert!((round_trips..round_trips + 0.5).contains(&longest), "{longest}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_scores_but_cannot_commit_leaves_only_the_first_call_in_doubt() {
    let (client, [_, low]) = two_shards().await;
    let mut followers = replicas(&client.0, 0);
    followers.retain(|address| !client.0.state().hosts[address].leads);
    pause(&client.0, &followers);
    let deadline = Duration::from_millis(200);
    let first = timed(&client, query("a"), deadline).await.0;
    assert_eq!(first.unwrap_err().reason(), FailureReason::OutcomeUnknown);
    let next = timed(&client, query("a"), deadline).await.0.unwrap();
    assert_eq!((winners(&next), next.partial), (vec![(low.as_str(), 1_000_000)], true));
}
