//! Restarts as Kubernetes makes them.

use crate::compose::{Compose, ROUTERS, SHARDS, docker};
use crate::squatters::{self, Addresses};

/// Every server is killed, and comes back at new addresses. The routers start before any replica's
/// name resolves, and the replicas in any order. Half of them reach their peers only later.
pub async fn all_at_once(cluster: &Compose) {
    let mut replicas = SHARDS;
    replicas.iter_mut().for_each(|shard| fastrand::shuffle(shard));
    // Shard 0 has no majority without them, and shard 1 has one.
    let late = [replicas[0][0], replicas[0][1], replicas[1][0]];
    let mut order = replicas.concat();
    fastrand::shuffle(&mut order);
    println!("replicas start as {order:?}, and {late:?} join late");

    let before = Addresses::of(cluster, &Compose::services());
    let (peers, containers) = (cluster.named("peers"), cluster.containers(&late));
    cluster.each("kill", &Compose::services());
    before.occupy(cluster);
    for container in &containers {
        docker(["network", "disconnect", &peers, container]);
    }

    cluster.each("start", &ROUTERS);
    cluster.expect_live_but_not_ready(&ROUTERS).await;
    cluster.each("start", &order);
    cluster.until_ready(&replicas[1][1..]).await;
    cluster.expect_live_but_not_ready(&late).await;
    for (service, container) in late.into_iter().zip(&containers) {
        docker(["network", "connect", "--alias", service, &peers, container]);
    }
    before.assert_all_changed();
    squatters::remove(cluster);
}

/// Each server is stopped as soon as the one before it says that it is ready.
pub async fn one_at_a_time(cluster: &Compose) {
    for service in Compose::services() {
        cluster.each("stop", &[service]);
        assert_eq!(cluster.inspect(service, "{{.State.ExitCode}}"), "0", "{service} drains");
        cluster.each("start", &[service]);
        cluster.until_ready(&[service]).await;
    }
}
