//! The router's gRPC server: allocation, administration, health and reflection.

mod admin;
mod allocation;
mod audit;

use std::time::Duration;

use allot_api::v1::FILE_DESCRIPTOR_SET;
use allot_api::v1::admin_service_server::AdminServiceServer;
use allot_api::v1::allocation_service_server::{self, AllocationServiceServer};
use allot_net::access::{Gate, Role};
use allot_protocol::limits;
use allot_telemetry::label;
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::service::interceptor::InterceptedService;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::Router;

/// How long calls under way get to finish. Graceful shutdown alone would wait for ever on a stream.
const DRAIN: Duration = Duration::from_secs(3);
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
    let server = allot_net::server()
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
        set_health(&reporter, false).await;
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
    let mut reported = None;
    loop {
        let metrics = &router.rounds.metrics;
        metrics.queue.record(router.admission.depth() as u64, &[]);
        for link in &router.cluster.links {
            metrics.shard_up.record(link.is_up().into(), &[label("shard", link.shard.0 as i64)]);
        }
        let healthy = router.cluster.links.iter().any(|link| link.is_up());
        if reported.replace(healthy) != Some(healthy) {
            set_health(reporter, healthy).await;
        }
        sleep(if healthy { HEALTH_EVERY } else { HEALTH_EVERY / 10 }).await;
    }
}

async fn set_health(reporter: &HealthReporter, healthy: bool) {
    let status = if healthy { ServingStatus::Serving } else { ServingStatus::NotServing };
    let admin = allot_api::v1::admin_service_server::SERVICE_NAME;
    for service in ["", allocation_service_server::SERVICE_NAME, admin] {
        reporter.set_service_status(service, status).await;
    }
}
