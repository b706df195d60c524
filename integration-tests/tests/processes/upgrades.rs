//! An upgrade to a program that claims the next version, and the refusal of version 1.

use std::fs;

use allot_protocol::pb::shard_service_client::ShardServiceClient;
use allot_protocol::pb::{
    ProbeRequest, SessionRequest, outcome, session_request, session_response,
};
use allot_protocol::version;
use allot_testkit::{BidderBuilder, Calls, Processes, next_version, run};

use crate::{ALLOT, bidder};

async fn restart(cluster: &mut Processes, addresses: &[String]) {
    for address in addresses {
        cluster.signal(address, "TERM");
        assert!(cluster.exit_of(address).await.success());
        cluster.start_all().await;
    }
}

#[tokio::test]
async fn an_upgrade_rolls_with_no_failed_call_and_can_be_rolled_back_until_it_is_finalized() {
    let mut cluster = Processes::start(ALLOT, 1, 3).await;
    let (old, next) = (version::current(), next_version(ALLOT.as_ref(), cluster.folder.path()));
    let (all, router) = (cluster.addresses(), cluster.routers[0].clone());
    router.put([bidder("a", "1000000").bids("a", "0.01")]).await;
    let routers = cluster.routers.clone();
    let roll = async {
        for binary in [next.clone(), ALLOT.into()] {
            cluster.binary = binary;
            restart(&mut cluster, &all).await;
            assert_eq!(router.status().await[0].version, old);
        }
        cluster.binary = next;
        let [first_replica, last_router] = [&all[..1], &all[4..]];
        restart(&mut cluster, &all[1..4]).await;
        cluster
            .allot(["upgrade", "finalize"])
            .assert_fails(1, &format!("{} runs version {old}", all[0]));
        restart(&mut cluster, first_replica).await;
        cluster.allot(["upgrade", "finalize"]).assert_fails(1, "another router runs");
        restart(&mut cluster, last_router).await;
        cluster.until_status(0, "run `allot upgrade finalize`").await;
        assert_eq!(cluster.allot(["upgrade", "finalize", "--json"]).json()["version"], old + 1);
    };
    crate::without_a_failed_call(routers, 2, roll).await;
    let status = cluster.allot(["status", "--json"]).json();
    assert_eq!(status["shards"][0]["version"], old + 1);
    assert_eq!(status["shards"][0]["replicas"][2]["version"], old + 1);

    // It meets the new version in its log, and another time in its checkpoint.
    let follower = cluster.follower(0).await;
    for in_checkpoint in [false, true] {
        if in_checkpoint {
            cluster.start_all().await;
            let applied = router.status().await[0].replicas.iter().map(|it| it.applied_index).max();
            let saved = |it: &allot_api::v1::ReplicaStatus| Some(it.checkpoint_index) >= applied;
            router.until("it is saved", |shard| shard.replicas.iter().all(saved)).await;
        }
        cluster.kill(&follower);
        let next = std::mem::replace(&mut cluster.binary, ALLOT.into());
        run(&mut cluster.server(&follower), b"")
            .assert_fails(1, &format!("data is of version {}", old + 1));
        cluster.binary = next;
    }
    cluster.allot(["backup", "newer"]).ok();
    let older = Processes::start(ALLOT, 1, 1).await;
    fs::copy(cluster.path("newer"), older.path("newer")).unwrap();
    older.allot(["restore", "newer"]).assert_fails(1, "the backup is of version");

    cluster.binary = ALLOT.into();
    cluster.kill(&router.address);
    cluster.spawn(&router.address);
    cluster.until_status(3, "the cluster is upgraded").await;
}

#[tokio::test]
async fn a_router_of_version_1_is_refused_by_name_and_so_is_a_command_that_is_not_known() {
    let cluster = Processes::start(ALLOT, 1, 1).await;
    let replica = &cluster.replicas[0][0];
    let mut shard = ShardServiceClient::new(Calls::to(replica).channel);
    assert!(shard.probe(ProbeRequest {}).await.unwrap_err().message().contains("920fb65"));
    assert!(shard.session(tokio_stream::empty()).await.is_err());
    cluster.until_it_logs(replica, "920fb65").await;

    // That is how a later version's command reads here.
    let kind = Some(session_request::Kind::Command(Default::default()));
    let unknown = tokio_stream::iter([SessionRequest { kind, ..Default::default() }]);
    let mut request = tonic::Request::new(unknown);
    request.metadata_mut().insert(version::HEADER, (version::current() + 1).into());
    let reply = shard.session(request).await.unwrap().into_inner().message().await.unwrap();
    let Some(session_response::Kind::Outcome(outcome)) = reply.unwrap().kind else { panic!() };
    assert!(matches!(outcome.kind, Some(outcome::Kind::Rejected(_))));
}
