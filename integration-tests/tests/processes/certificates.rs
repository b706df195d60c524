//! Credentials expire, are renewed and are revoked, while the servers run.

use std::fs;
use std::os::unix::fs::MetadataExt;

use allot_api::v1::ReplicaRole;
use allot_net::access::{Authority, Certificate, Role};
use allot_testkit::{BidderBuilder, Calls, Processes, eventually, query, run};

use crate::{ALLOT, bidder};

fn read(cluster: &Processes, name: &str) -> String {
    fs::read_to_string(cluster.path(&format!("secrets/{name}.pem"))).unwrap()
}

fn expired(cluster: &Processes, holder: (&str, Role)) -> String {
    let authority = Authority::from_pem(&read(cluster, "ca-key"), read(cluster, "ca")).unwrap();
    authority.issue(holder, &[], -1, None).unwrap()
}

#[tokio::test]
async fn one_command_renews_everything_as_it_was_with_no_restart() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 3);
    let first = "certs secrets --days 10 --host ads.example.com --host 10.1.2.3 --for-containers";
    cluster.allot(first.split(' ')).ok();
    cluster.allot("certs secrets --days 10 --admin night-shift".split(' ')).ok();
    cluster.secure();
    cluster.start_all().await;
    for whose in ["your", "the router's", "its"] {
        cluster.until_status(0, &format!("{whose} certificate expires at")).await;
    }
    cluster.until_it_logs(&cluster.replicas[0][0], "this server's certificate expires").await;

    let describe = |name| {
        let file = fs::metadata(cluster.path(&format!("secrets/{name}.pem"))).unwrap();
        let certificate = Certificate::from_pem(&read(&cluster, name)).unwrap();
        (file.ino(), file.mode(), Certificate { expiry: 0, ..certificate })
    };
    let all = || ["router", "shard", "admin", "serve", "night-shift"].map(describe);
    let (before, term) = (all(), cluster.routers[0].status().await[0].term);
    cluster.allot(["certs", "secrets", "--renew"]).ok();
    assert_eq!(all(), before);
    assert_eq!(before[0].2.hosts[..2], ["ads.example.com", "10.1.2.3"]);
    let is_quiet = async || {
        let status = cluster.allot(["status", "--credentials", "secrets/night-shift.pem"]);
        (status.code == Some(0) && status.stderr.is_empty()).then_some(())
    };
    eventually("no warning is left", is_quiet).await;
    assert_eq!(cluster.routers[0].status().await[0].term, term);
}

#[tokio::test]
async fn an_expired_certificate_is_named_as_the_cause_and_a_renewal_mends_it() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 1);
    cluster.secure();
    cluster.write("secrets/shard.pem", expired(&cluster, ("shard", Role::Shard)));
    cluster.addresses().iter().for_each(|address| cluster.spawn(address));
    cluster.until_status(3, "its certificate has expired").await;
    cluster.until_it_logs(&cluster.routers[0].address, "its certificate has expired").await;
    cluster.allot(["certs", "secrets", "--renew"]).ok();
    cluster.start_all().await;

    cluster.write("old.pem", expired(&cluster, ("admin", Role::Admin)));
    cluster
        .allot(["status", "--credentials", "old.pem"])
        .assert_fails(3, "own certificate expired");
}

#[tokio::test]
async fn a_server_does_not_start_with_credentials_of_another_role() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 1);
    cluster.secure();
    for role in ["shard", "router"] {
        cluster.write(&format!("secrets/{role}.pem"), read(&cluster, "admin"));
    }
    run(&mut cluster.server(&cluster.replicas[0][0]), b"").assert_fails(2, "give it shard.pem");
    run(&mut cluster.server(&cluster.routers[0].address), b"")
        .assert_fails(2, "give it router.pem");
}

#[tokio::test]
async fn leaked_credentials_are_refused_even_on_an_open_connection_and_after_a_renewal() {
    let mut cluster = Processes::unstarted(ALLOT, 1, 3);
    cluster.secure();
    cluster.start_all().await;
    let router = cluster.routers[0].clone();
    router.put([bidder("a", "1000000").bids("a", "1")]).await;
    for name in ["serve", "shard"] {
        cluster.write(&format!("leaked-{name}"), read(&cluster, name));
    }
    let holder = |name: &str| Calls::with_credentials(&router.address, Some(&cluster.path(name)));
    let thief = holder("leaked-serve");
    thief.show("a").await.unwrap();

    cluster.allot(["certs", "secrets", "--renew"]).ok();
    let revocation = ["certs", "secrets", "--revoke", "serve", "--revoke", "leaked-shard"];
    assert_eq!(cluster.allot(revocation).ok().matches("the old one is revoked").count(), 2);
    eventually("the thief is refused", async || thief.try_allocate(query("a")).await.err()).await;
    let owner = holder("secrets/serve.pem");
    eventually("the new file works", async || owner.try_allocate(query("a")).await.ok()).await;
    fs::remove_file(cluster.path("secrets/ca.crl")).unwrap();
    cluster.allot(["certs", "secrets", "--renew"]).ok();
    cluster.allot(["status", "--credentials", "leaked-serve"]).assert_fails(3, "");

    // A replica with the leaked file is neither heard nor called.
    cluster.start_all().await;
    let follower = cluster.follower(0).await;
    cluster.kill(&follower);
    let mut server = cluster.command();
    let leaked = |it| if it == "secrets/shard.pem" { "leaked-shard".as_ref() } else { it };
    server.args(cluster.server(&follower).get_args().map(leaked));
    cluster.spawn_as(&follower, server);
    cluster.until_status(0, "Revoked").await;
    let is_unreachable = |it: &&allot_api::v1::ReplicaStatus| it.role() == ReplicaRole::Unreachable;
    router
        .until("it alone is unreachable", |it| {
            it.replicas.iter().filter(is_unreachable).count() == 1
        })
        .await;

    run(cluster.command().args(["certs", "other"]), b"").ok();
    let foreign = ["certs", "secrets", "--revoke", "other/admin.pem"];
    cluster.allot(foreign).assert_fails(2, "of this authority");
}
