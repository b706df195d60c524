//! Runs a replica: its folder, its server and its thread.

use std::path::{Path, PathBuf};
use std::time::Duration;

use allot_clock::Clock;
use allot_net::access::{Gate, Role};
use allot_net::{ClusterFile, Dialer};
use allot_protocol::pb::shard_service_server::ShardServiceServer;
use allot_protocol::pb::{BootstrapConfig, Layout, TokenKey};
use allot_protocol::{ShardId, limits};
use allot_replica::{Fault, Folder, Identity, TICK, Transport};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};
use tokio::time::{MissedTickBehavior, timeout};
use tokio_util::sync::CancellationToken;
use tonic::service::interceptor::InterceptedService;
use tonic_health::ServingStatus;
use tracing::Instrument;

use crate::peers::Peers;
use crate::service::Service;
use crate::status::Health;
use crate::worker::{Input, Worker};

const INBOX: usize = 1024;
/// Time for the last replies to leave. Graceful shutdown would wait for ever on open streams.
const DRAIN_TIME: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Config {
    pub cluster: ClusterFile,
    pub shard: ShardId,
    /// The address that routers and other replicas know this one by.
    pub advertise: String,
    /// Routers spread leaders evenly over these.
    pub machine: String,
    pub data_dir: PathBuf,
    pub raft: allot_replica::Config,
    pub clock: Clock,
    /// Its credentials, if it has any, secure this replica's server too.
    pub dialer: Dialer,
    /// Whether to pass leadership on before stopping. That is no use when all stop together.
    pub hand_over: bool,
}

/// Why a replica stopped, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("data folder {}: {fault}. {}", folder.display(), remedy(fault, address))]
pub struct Error {
    folder: PathBuf,
    address: String,
    fault: Fault,
}

fn remedy(fault: &Fault, address: &str) -> String {
    match fault {
        Fault::Exhausted(_) => "Raise its limit on open files or memory, and start it again".into(),
        Fault::Io(_) => format!(
            "Free some space, or mend the permissions or the disk, then start it again; on a new \
             disk, also run `allot member replace {address}`"
        ),
        Fault::Damaged(_) => format!(
            "If the shard's other replicas are well, delete the folder, start this replica again \
             and run `allot member replace {address}`; if not, restore a backup"
        ),
        Fault::InUse | Fault::NotEmpty(_) => "Give each replica a --data-dir of its own".into(),
        Fault::Foreign(_) => "Check --data-dir, --advertise and the cluster file; if the replica \
                              has a new address, give the old and the new under [moved] there"
            .into(),
        Fault::Newer { .. } | Fault::Upgraded { .. } => {
            "Run the version that wrote it, or a later one".into()
        }
    }
}

/// The shard of the replica that has used a folder, if it goes by this address.
pub fn stored_shard(data_dir: &Path, address: &str) -> Option<ShardId> {
    let identity = Folder::stored_identity(data_dir).filter(|it| it.address == address)?;
    Some(ShardId(identity.group as usize))
}

/// Serves on a thread of its own until `stop`, then hands leadership over and answers what is
/// under way.
pub async fn serve(
    config: Config,
    listener: TcpListener,
    stop: CancellationToken,
) -> Result<(), Error> {
    let span = tracing::info_span!("replica", shard = config.shard.0, address = config.advertise);
    let (folder, address) = (config.data_dir.clone(), config.dialer.resolve(&config.advertise));
    // The thread ends if this is dropped, or the caller's runtime would wait for it for ever.
    let (abandoned, listener) = (CancellationToken::new(), listener.into_std());
    let _abandon = abandoned.clone().drop_guard();
    let thread = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let running = async { run(config, listener?.try_into()?, stop).instrument(span).await };
        runtime.block_on(abandoned.run_until_cancelled(running)).unwrap_or(Ok(()))
    });
    let ended = thread.await.unwrap_or_else(|panic| Err(Fault::Damaged(panic.to_string())));
    ended.map_err(|fault| Error { folder, address, fault })
}

async fn run(config: Config, listener: TcpListener, stop: CancellationToken) -> Result<(), Fault> {
    let Config { cluster, shard, advertise, machine, data_dir, raft, clock, dialer, hand_over } =
        config;
    let founders = cluster.shards().nth(shard.0).map_or(&[][..], |(_, replicas)| replicas);
    let fresh = Identity::new(shard.0 as u32, &advertise, founders, u64::from_le_bytes(random()?));
    let folder = Folder::open(&data_dir, fresh)?;
    let bootstrap = BootstrapConfig {
        layout: Some(Layout::founding(shard, cluster.shards().map(|it| it.1))),
        keys: vec![TokenKey::from_random(random()?)],
    };

    let (inbox, inputs) = mpsc::channel(INBOX);
    let credentials = dialer.credentials.clone();
    let gate = |roles| Gate::new(credentials.is_some(), roles);
    let transport = Transport::new(folder, Peers(dialer.clone()), inbox.clone());
    let (healthy, health_changes) = watch::channel(Health::default());
    let (reporter, health) = tonic_health::server::health_reporter();
    let (memory, sessions) = Default::default();
    let service = Service {
        inbox: inbox.clone(),
        memory,
        sessions,
        transport: transport.clone(),
        dialer,
        machine,
    };
    let service =
        ShardServiceServer::new(service).max_decoding_message_size(limits::CLUSTER_MESSAGE_BYTES);
    let stopped = CancellationToken::new();
    let server = allot_net::server()
        .add_service(health)
        .add_service(InterceptedService::new(transport.service(), gate(&[Role::Shard])))
        .add_service(InterceptedService::new(service, gate(&[Role::Router])))
        .serve_with_incoming_shutdown(
            allot_net::incoming(listener, credentials),
            stopped.clone().cancelled_owned(),
        );
    let server = tokio::spawn(server);
    tokio::spawn(report_health(reporter, health_changes));

    let Some(settled) = stop.run_until_cancelled(transport.settle_identity()).await else {
        return Ok(());
    };
    settled?;

    tokio::spawn(keep_time(inbox, stop));
    let worker = Worker { transport, inbox: inputs, clock, hand_over, healthy };
    let worked = tokio::spawn(worker.run(raft, bootstrap).in_current_span()).await;
    stopped.cancel();
    timeout(DRAIN_TIME, server).await.ok();
    worked.unwrap_or_else(|panic| Err(Fault::Damaged(panic.to_string())))
}

async fn keep_time(inbox: mpsc::Sender<Input>, stop: CancellationToken) {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut told = false;
    loop {
        let input = tokio::select! {
            _ = ticks.tick() => Input::Tick,
            () = stop.cancelled(), if !told => {
                told = true;
                Input::Stop
            }
        };
        if inbox.send(input).await.is_err() {
            return;
        }
    }
}

async fn report_health(
    reporter: tonic_health::server::HealthReporter,
    mut healthy: watch::Receiver<Health>,
) {
    loop {
        let Health { knows_leader, is_ready } = *healthy.borrow_and_update();
        for (service, serving) in [("", knows_leader), (allot_net::READY_SERVICE, is_ready)] {
            let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
            reporter.set_service_status(service, status).await;
        }
        if healthy.changed().await.is_err() {
            return;
        }
    }
}

fn random<const N: usize>() -> Result<[u8; N], Fault> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| Fault::Io(format!("no randomness: {error}")))?;
    Ok(bytes)
}
