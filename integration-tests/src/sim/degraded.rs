//! Replicas that are slow, far apart or wrong, but alive.

use std::time::Duration;

use allot_api::v1::{
    AllocateRequest, ChangeMembersRequest, ReplicaRole, ReplicaStatus, ShardStatus,
};
use tokio::time::{Instant, sleep};

use super::client::SimClient;
use super::faults::change_members;
use super::scripted::{DEADLINE, replicas, timed, two_shards, with_two_bidders};
use super::world::World;
use crate::audit::ClusterClient;
use crate::{query, winners};

const SLOW: Duration = Duration::from_millis(300);

async fn first_shard(client: &SimClient) -> ShardStatus {
    client.status(0).await.unwrap().remove(0)
}

async fn replica(client: &SimClient, address: &str) -> ReplicaStatus {
    first_shard(client).await.replicas.into_iter().find(|it| it.address == address).unwrap()
}

async fn a_follower(client: &SimClient) -> String {
    let leader = first_shard(client).await.leader;
    replicas(&client.0, 0).into_iter().find(|it| *it != leader).unwrap()
}

fn set_sync_time(client: &SimClient, address: &str, time: Duration) {
    client.0.state().hosts[address].disk.set_sync_time(time);
}

/// Makes hurried calls for a while, and gives the winner of the last.
async fn call_for(client: &SimClient, seconds: u64) -> Option<String> {
    let (began, mut winner) = (Instant::now(), None);
    while began.elapsed().as_secs() < seconds {
        let answer = timed(client, query("a"), Duration::from_millis(200)).await.0;
        winner = answer.ok().and_then(|mut it| it.placements.pop()).map(|it| it.bidder_id);
        sleep(Duration::from_millis(20)).await;
    }
    winner
}

#[tokio::test(start_paused = true)]
async fn a_leader_with_a_slow_disk_hands_over_within_seconds_whether_it_is_busy_or_idle() {
    for is_busy in [true, false] {
        let (client, [high, _]) = two_shards().await;
        let before = first_shard(&client).await;
        set_sync_time(&client, &before.leader, SLOW);
        if is_busy {
            call_for(&client, 3).await;
        } else {
            sleep(Duration::from_secs(5)).await;
        }
        assert_eq!(call_for(&client, 1).await, Some(high));
        call_for(&client, 100).await;
        assert_eq!(first_shard(&client).await.term, before.term + 1);
        assert_eq!(
            replica(&client, &before.leader).await.warnings,
            ["its disk takes 300 ms to sync"]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_leader_stays_when_all_disks_are_slow() {
    let (client, _) = two_shards().await;
    let term = first_shard(&client).await.term;
    for time in [SLOW, Duration::ZERO] {
        replicas(&client.0, 0).iter().for_each(|address| set_sync_time(&client, address, time));
        call_for(&client, 60).await;
    }
    assert_eq!(first_shard(&client).await.term, term);
}

#[tokio::test(start_paused = true)]
async fn disks_that_are_slow_only_under_a_leader_pass_the_lead_round_once_a_minute() {
    let (client, _) = two_shards().await;
    let term = first_shard(&client).await.term;
    for _ in 0..55 {
        for address in replicas(&client.0, 0) {
            let leads = client.0.state().hosts[&address].leads;
            set_sync_time(&client, &address, if leads { SLOW / 3 } else { Duration::ZERO });
        }
        call_for(&client, 1).await;
    }
    assert!((1..=3).contains(&(first_shard(&client).await.term - term)));
}

#[tokio::test(start_paused = true)]
async fn a_replica_whose_state_differs_is_reported_and_does_not_keep_the_lead() {
    let (client, _) = two_shards().await;
    let leader = first_shard(&client).await.leader;
    client.0.state().hosts[&leader].disk.drift();
    call_for(&client, 15).await;
    let after = first_shard(&client).await;
    assert_ne!(after.leader, leader);
    call_for(&client, 15).await;
    for replica in first_shard(&client).await.replicas {
        let differs = replica.warnings.iter().any(|it| it.contains("differs from the leader's"));
        assert_eq!(differs, replica.address == leader, "{replica:?}");
    }
    assert_eq!(first_shard(&client).await.term, after.term);
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_leaves_does_not_choose_a_successor_whose_state_differs() {
    for drifted in 0..2 {
        let (client, _) = two_shards().await;
        let leader = first_shard(&client).await.leader;
        let mut others = replicas(&client.0, 0);
        others.retain(|it| *it != leader);
        client.0.state().hosts[&others[drifted]].disk.drift();
        call_for(&client, 15).await;
        let removal = ChangeMembersRequest { remove: leader, ..Default::default() };
        assert!(change_members(&client.0, 0, removal, DEADLINE).await);
        assert_eq!(first_shard(&client).await.leader, others[1 - drifted]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_is_cut_off_or_behind_is_not_called_a_follower() {
    let (client, _) = two_shards().await;
    let follower = a_follower(&client).await;
    let links = replicas(&client.0, 0).into_iter().map(|peer| (peer, follower.clone()));
    client.0.state().blocked.extend(links);
    call_for(&client, 3).await;
    assert_eq!(replica(&client, &follower).await.role(), ReplicaRole::CutOff);

    // It answers heartbeats, but takes over a second to acknowledge an entry.
    client.0.state().blocked.clear();
    set_sync_time(&client, &follower, Duration::from_millis(900));
    let mut roles = Vec::new();
    for _ in 0..10 {
        roles.push(replica(&client, &follower).await.role());
    }
    assert!(roles.contains(&ReplicaRole::Lagging), "{roles:?}");
    set_sync_time(&client, &follower, Duration::ZERO);
    call_for(&client, 3).await;
    assert_eq!(replica(&client, &follower).await.role(), ReplicaRole::Follower);
}

#[tokio::test(start_paused = true)]
async fn servers_that_are_told_of_long_round_trips_elect_once_and_give_whole_answers() {
    for millis in [600, 1000] {
        let round_trip = Duration::from_millis(millis);
        let world = World::unstarted(7, (2, 3), round_trip);
        world.calm(round_trip / 2);
        let client = SimClient(world.boot_all());
        sleep(Duration::from_secs(40)).await;
        let (client, [high, _]) = with_two_bidders(client.0).await;
        let term = first_shard(&client).await.term;
        for number in 0..20 {
            let request_id = if number % 2 == 0 { number.to_string() } else { String::new() };
            let request = AllocateRequest { request_id, ..query("a") };
            let answer = timed(&client, request, DEADLINE).await.0.unwrap();
            assert_eq!((winners(&answer)[0].0, answer.partial), (&*high, false));
        }
        let shard = first_shard(&client).await;
        let votes =
            |it: &ReplicaStatus| matches!(it.role(), ReplicaRole::Leader | ReplicaRole::Follower);
        assert!(shard.serving && shard.term == term && shard.replicas.iter().all(votes));
    }
}
