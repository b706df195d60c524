//! Each rule of access, with a caller that it refuses.

use std::fs;

use allot_api::v1::*;
use allot_api::{Client, Credentials};
use allot_net::access::CredentialsFile;
use allot_protocol::pb::shard_service_client::ShardServiceClient;
use allot_replica::pb::raft_service_client::RaftServiceClient;
use allot_testkit::{BidderBuilder, Calls, Processes, query};
use tonic::Code;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

use crate::{ALLOT, bidder};

async fn secured(replicas: usize) -> Processes {
    let mut cluster = Processes::unstarted(ALLOT, 1, replicas);
    cluster.secure();
    cluster.start_all().await;
    cluster.routers[0].put([bidder("a", "10").bids("a", "1")]).await;
    cluster
}

fn as_holder_of(cluster: &Processes, file: &str, address: &str) -> Calls {
    Calls::with_credentials(address, Some(&cluster.path(file)))
}

#[tokio::test]
async fn an_ad_server_gets_ads_and_can_neither_change_nor_read_a_budget() {
    let cluster = secured(3).await;
    let credentials = Credentials::read(cluster.path("secrets/serve.pem")).unwrap();
    let client = Client::with_credentials([&cluster.routers[0].address], &credentials).unwrap();
    assert_eq!(client.allocate(query("a")).await.unwrap().placements.len(), 1);
    for command in [
        "bidder set a --daily-budget 99",
        "bidder list",
        "config set policy greedy",
        "backup stolen",
    ] {
        let arguments = command.split(' ').chain(["--credentials", "secrets/serve.pem"]);
        cluster.allot(arguments).assert_fails(4, "for the role admin");
    }
    let raise = PutBiddersRequest { bidders: vec![bidder("a", "99")] };
    let mut admin =
        as_holder_of(&cluster, "secrets/serve.pem", &cluster.routers[0].address).admin();
    assert_eq!(admin.put_bidders(raise).await.unwrap_err().code(), Code::PermissionDenied);
    assert_eq!(cluster.routers[0].bidder("a").await.daily_budget_micros, 10_000_000);
}

#[tokio::test]
async fn only_routers_charge_a_shard_and_only_replicas_speak_raft() {
    let cluster = secured(1).await;
    for role in ["serve", "admin", "router", "shard"] {
        let file = format!("secrets/{role}.pem");
        let channel = as_holder_of(&cluster, &file, &cluster.replicas[0][0]).channel;
        let session = ShardServiceClient::new(channel.clone()).session(tokio_stream::empty()).await;
        let raft = RaftServiceClient::new(channel).talk(tokio_stream::empty()).await;
        let ad = as_holder_of(&cluster, &file, &cluster.routers[0].address)
            .allocation()
            .allocate(query("a"))
            .await;
        let denied = [session.err(), raft.err(), ad.err()]
            .map(|it| it.is_some_and(|it| it.code() == Code::PermissionDenied));
        assert_eq!(
            denied,
            [role != "router", role != "shard", matches!(role, "router" | "shard")],
            "{role}"
        );
    }
}

#[tokio::test]
async fn a_caller_without_credentials_or_with_another_clusters_is_refused() {
    let cluster = secured(1).await;
    cluster.allot(["status"]).assert_fails(3, "pass --credentials");
    cluster.allot(["certs", "other"]).ok();
    cluster
        .allot(["status", "--credentials", "other/admin.pem"])
        .assert_fails(3, "pass --credentials");

    // Both of these trust the server, so it is the server that refuses them.
    let read = |name| fs::read_to_string(cluster.path(name)).unwrap();
    cluster.write(
        "mixed.pem",
        read("other/admin.pem").replace(&read("other/ca.pem"), &read("secrets/ca.pem")),
    );
    let address = &cluster.routers[0].address;
    let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read("secrets/ca.pem")));
    let nameless =
        Endpoint::from_shared(format!("https://{address}")).unwrap().tls_config(tls).unwrap();
    let nameless = Calls { address: address.clone(), channel: nameless.connect_lazy() };
    for caller in [as_holder_of(&cluster, "mixed.pem", address), nameless, Calls::to(address)] {
        assert!(caller.try_allocate(query("a")).await.is_err());
    }
    assert_eq!(cluster.routers[0].report().await.unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_cannot_pose_as_a_server() {
    let cluster = secured(1).await;
    let credentials = CredentialsFile::read(&cluster.path("secrets/serve.pem")).unwrap();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let impostor = allot_net::server().add_service(tonic_health::server::health_reporter().1);
    tokio::spawn(impostor.serve_with_incoming(allot_net::incoming(listener, Some(credentials))));
    cluster
        .allot(["status", "--endpoint", &address, "--credentials", "secrets/admin.pem"])
        .assert_fails(3, "certificate");
}

#[tokio::test]
async fn a_server_without_credentials_refuses_any_address_but_loopback() {
    let cluster = Processes::unstarted(ALLOT, 1, 1);
    let shard = format!(
        "shard --cluster cluster.toml --data-dir data --advertise {}",
        cluster.replicas[0][0]
    );
    for server in ["dev", "router --cluster cluster.toml", &shard] {
        for address in ["0.0.0.0:0", "[::]:0"] {
            cluster
                .allot(server.split(' ').chain(["--listen", address]))
                .assert_fails(2, "--insecure");
        }
    }
}

#[tokio::test]
async fn credentials_are_private_never_replaced_and_never_quoted() {
    use std::os::unix::fs::PermissionsExt;
    let cluster = Processes::unstarted(ALLOT, 1, 1);
    cluster.allot(["certs", "secrets"]).ok();
    cluster.allot(["certs", "secrets", "--admin", "night-shift"]).ok();
    for name in [
        "",
        "/ca-key.pem",
        "/router.pem",
        "/shard.pem",
        "/admin.pem",
        "/serve.pem",
        "/night-shift.pem",
    ] {
        let mode =
            fs::metadata(cluster.path(&format!("secrets{name}"))).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{name}");
    }
    cluster.allot(["certs", "secrets", "--serve", "night-shift"]).assert_fails(2, "is taken");
    cluster
        .allot(["certs", "secrets", "--serve", "x.admin"])
        .assert_fails(2, "cannot be in a certificate");

    let text = fs::read_to_string(cluster.path("secrets/admin.pem")).unwrap();
    let secret = text.lines().nth(1).unwrap();
    cluster.write("broken.pem", text.replacen(secret, &secret[4..], 1));
    let refusal = cluster.allot(["status", "--credentials", "broken.pem"]);
    refusal.assert_fails(2, "broken.pem: credentials need");
    assert!(!refusal.stderr.contains(&secret[4..]));
}
