//! The router's gRPC server: allocation, administration, health and reflection. The same port serves
//! the unary RPCs as JSON.

mod admin;
mod allocation;
mod audit;
mod panics;

use std::time::Duration;

use allot_api::v1::FILE_DESCRIPTOR_SET;
use allot_api::v1::admin_service_server::AdminServiceServer;
use allot_api::v1::allocation_service_server::{self, AllocationServiceServer};
use allot_connect::ConnectLayer;
use allot_net::access::{Gate, Role};
use allot_protocol::{ShardId, limits};
use allot_telemetry::label;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tonic::service::interceptor::InterceptedService;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::Router;

/// How long calls under way get to finish. Graceful shutdown alone would wait for ever on a stream.
const DRAIN: Duration = Duration::from_secs(3);
/// A new router is ready after this long, even if some shards are down.
const SETTLING: Duration = Duration::from_secs(5);
const HEALTH_EVERY: Duration = Duration::from_millis(100);

/// Serves until `drain`, then answers what is under way.
pub async fn serve(
    router: Router,
    listener: TcpListener,
    drain: CancellationToken,
) -> Result<(), tonic::transport::Error> {
    let credentials = router.cluster.network.dialer().credentials.clone();
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    const BUILT_IN: &str = "the descriptors are built in";
    let allocation = allocation::Service { router: router.clone(), drain: drain.clone() };
    let allocation =
        AllocationServiceServer::new(allocation).max_decoding_message_size(limits::MESSAGE_BYTES);
    let admin = AdminServiceServer::new(admin::Service(router.clone()))
        .max_decoding_message_size(limits::MESSAGE_BYTES);
    let gate = |roles| Gate::new(credentials.is_some(), roles);
    let is_on_loopback = listener.local_addr().is_ok_and(|it| it.ip().is_loopback());
    let server = allot_net::server()
        .accept_http1(true)
        .layer(panics::CatchPanics(()))
        .layer(ConnectLayer { trusts_loopback: is_on_loopback && credentials.is_none() })
        .add_service(health)
        .add_service(reflection().build_v1().expect(BUILT_IN))
        .add_service(reflection().build_v1alpha().expect(BUILT_IN))
        .add_service(InterceptedService::new(allocation, gate(&[Role::Serve, Role::Admin])))
        .add_service(InterceptedService::new(admin, gate(&[Role::Admin])))
        .serve_with_incoming_shutdown(
            allot_net::incoming(listener, credentials),
            drain.cancelled(),
        );
    let drained = async {
        drain.run_until_cancelled(report_health(&router, &reporter)).await;
        set_health(&reporter, (false, false)).await;
        sleep(DRAIN).await;
    };
    tokio::select! {
        biased;
        () = drained => Ok(()),
        served = server => served,
    }
}

/// Also reads the gauges. A router is healthy while any shard answers, since it can then give at
/// least a partial answer.
async fn report_health(router: &Router, reporter: &HealthReporter) {
    let (mut reported, mut most_shards, mut is_settled, began) = (None, 0, false, Instant::now());
    loop {
        let metrics = &router.rounds.metrics;
        metrics.queue.record(router.admission.depth() as u64, &[]);
        // A gauge keeps its last value, and a shard that has been removed must raise no alert.
        most_shards = router.cluster.shared.shards().max(most_shards);
        for link in (0..most_shards).map(|shard| router.cluster.link(ShardId(shard))) {
            let is_well = link.is_up() || !link.is_in_layout();
            metrics.shard_up.record(is_well.into(), &[label("shard", link.shard.0 as i64)]);
        }
        let healthy = router.cluster.links().any(|link| link.is_up());
        // A new router would give partial answers until it has found every leader.
        is_settled |= began.elapsed() > SETTLING || router.cluster.links().all(|link| link.is_up());
        let health = (healthy, healthy && is_settled);
        if reported.replace(health) != Some(health) {
            set_health(reporter, health).await;
        }
        sleep(if healthy { HEALTH_EVERY } else { HEALTH_EVERY / 10 }).await;
    }
}

async fn set_health(reporter: &HealthReporter, (healthy, is_ready): (bool, bool)) {
    let status = |serving| if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
    let admin = allot_api::v1::admin_service_server::SERVICE_NAME;
    for service in ["", allocation_service_server::SERVICE_NAME, admin] {
        reporter.set_service_status(service, status(healthy)).await;
    }
    reporter.set_service_status(allot_net::READY_SERVICE, status(is_ready)).await;
}
