//! The simulated network. Raft messages are lost, repeated and reordered. A router's session is
//! like TCP: in order, held up by a partition, and delivered late or never when it ends.

use std::sync::Arc;
use std::time::Duration;

use allot_ledger::backup_parts;
use allot_net::Dialer;
use allot_protocol::pb::{ExportResponse, ProbeResponse, SessionRequest, SessionResponse};
use allot_replica::{Delivery, Outbound, TICK};
use allot_router::Network;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::faults;
use super::node::Input;
use super::world::{Process, World};

/// How long a connection outlives a partition, as keep-alives set it.
const KEEP_ALIVE: Duration = Duration::from_secs(5);
const RESEND: Duration = Duration::from_millis(100);

/// Carries one Raft message.
pub fn send(world: &Arc<World>, from: &str, message: Outbound) {
    let (to, copies, delivery, sender) = {
        let state = &mut *world.state();
        let host = &state.hosts[from];
        let to = state
            .hosts
            .iter()
            .find(|(_, it)| (it.shard, it.identity.id) == (host.shard, message.to));
        let copies = usize::from(state.random.f64() >= state.network_faults.loss)
            + usize::from(state.random.f64() < state.network_faults.duplication);
        let delivery = if message.with_snapshot {
            state.report.snapshots += 1;
            Delivery::Snapshot(message.envelope, host.disk.export())
        } else {
            Delivery::Message(message.envelope)
        };
        (
            to.and_then(|(address, it)| Some((address.clone(), it.process.clone()?))),
            copies,
            delivery,
            host.process.clone(),
        )
    };
    let to = to.filter(|(address, _)| copies > 0 && !world.is_blocked(from, address));
    let to = to.filter(|(address, _)| world.state().trust(from, address));
    if let Some((address, _)) = to.as_ref().filter(|_| message.with_snapshot) {
        faults::during_snapshot(world, address);
    }
    if let Some(sender) = sender.filter(|_| message.with_snapshot) {
        let report = Delivery::SnapshotSent { to: message.to, arrived: to.is_some() };
        deliver(sender.handle, report, world.delay() + RESEND);
    }
    if let Some((_, process)) = to {
        for delivery in std::iter::repeat_n(delivery, copies) {
            deliver(process.handle.clone(), delivery, world.delay());
        }
    }
}

fn deliver(inbox: mpsc::Sender<Input>, delivery: Delivery, delay: Duration) {
    if delay.is_zero() {
        inbox.try_send(Input::Raft(delivery)).ok();
        return;
    }
    tokio::spawn(async move {
        sleep(delay).await;
        inbox.try_send(Input::Raft(delivery)).ok();
    });
}

/// One router's side of the network.
#[derive(Clone)]
pub struct SimNetwork {
    world: Arc<World>,
    name: String,
    life: CancellationToken,
}

impl SimNetwork {
    pub fn new(world: Arc<World>, name: String, life: CancellationToken) -> Self {
        Self { world, name, life }
    }

    /// Waits as long as a message takes. `None` if the way stays blocked too long.
    async fn travel(&self, from: &str, to: &str) -> Option<()> {
        self.arrive(from, to, Instant::now() + self.world.delay()).await
    }

    async fn arrive(&self, from: &str, to: &str, due: Instant) -> Option<()> {
        let began = Instant::now();
        sleep_until(due).await;
        while self.world.is_blocked(from, to) {
            (began.elapsed() < KEEP_ALIVE).then_some(())?;
            sleep(RESEND).await;
        }
        Some(())
    }

    /// Gives each message the time at which it is due, as soon as it is sent, so that none waits for
    /// the one before to arrive.
    fn on_their_way<T: Send + 'static>(
        &self,
        mut sent: mpsc::Receiver<T>,
    ) -> mpsc::Receiver<(Instant, T)> {
        let ((stamped, on_their_way), world) = (mpsc::channel(4096), Arc::clone(&self.world));
        tokio::spawn(async move {
            while let Some(message) = sent.recv().await
                && stamped.send((Instant::now() + world.delay(), message)).await.is_ok()
            {
            }
        });
        on_their_way
    }

    async fn connect(&self, address: &str) -> Option<Process<mpsc::Sender<Input>>> {
        self.travel(&self.name, address).await?;
        self.travel(address, &self.name).await?;
        self.world.state().hosts.get(address)?.process.clone().filter(|_| !self.life.is_cancelled())
    }
}

#[tonic::async_trait]
impl Network for SimNetwork {
    async fn probe(&self, address: &str) -> Result<ProbeResponse, String> {
        let (reply, answer) = oneshot::channel();
        let process = self.connect(address).await.ok_or("it cannot be reached")?;
        if self.world.state().hosts[address].identity.applying {
            return Err("it waits for the other founders".into());
        }
        process.handle.try_send(Input::Probe(reply)).ok();
        // Replicas in the same place of their shards share a machine.
        let machine = address
            .split_once('-')
            .filter(|_| self.world.state().is_varied)
            .unwrap_or_default()
            .1
            .into();
        answer
            .await
            .map(|probe| ProbeResponse { machine, ..probe })
            .map_err(|_| "it has stopped".into())
    }

    fn dialer(&self) -> &Dialer {
        &self.world.dialer
    }

    async fn open(
        &self,
        address: &str,
        requests: mpsc::Receiver<SessionRequest>,
    ) -> Option<BoxStream<'static, SessionResponse>> {
        let Process { handle: inbox, life } = self.connect(address).await?;
        let connection = life.child_token();
        self.world.state().connections.push(connection.clone());
        let ((replies, sent), (arrivals, arrived)) = (mpsc::channel(4096), mpsc::channel(4096));
        let (mut requests, mut sent) = (self.on_their_way(requests), self.on_their_way(sent));

        // What the router has sent still arrives after it has died, or given the session up.
        let (this, to, broken) = (self.clone(), address.to_owned(), connection.clone());
        tokio::spawn(async move {
            while let Some((due, request)) = requests.recv().await
                && !broken.is_cancelled()
            {
                let due = due + faults::between_parts(&this.world, &request);
                if this.arrive(&this.name, &to, due).await.is_none() {
                    return broken.cancel();
                }
                let input =
                    request.kind.map(|kind| Input::Request((request.id, replies.clone()), kind));
                input.map(|input| inbox.try_send(input).is_ok());
            }
        });
        let (this, from) = (self.clone(), address.to_owned());
        tokio::spawn(connection.run_until_cancelled_owned(async move {
            while let Some((due, reply)) = sent.recv().await
                && this.arrive(&from, &this.name, due).await.is_some()
            {
                arrivals.try_send(reply).ok();
            }
        }));
        Some(ReceiverStream::new(arrived).boxed())
    }

    async fn export(
        &self,
        address: &str,
        least_index: u64,
    ) -> Result<BoxStream<'static, Result<ExportResponse, Status>>, Status> {
        let gone = || Status::unavailable("the replica has stopped");
        let process = self.connect(address).await.ok_or_else(gone)?;
        let checkpoint = loop {
            let (reply, answer) = oneshot::channel();
            process.handle.try_send(Input::Export(least_index, reply)).ok();
            match answer.await.map_err(|_| gone())? {
                Some(checkpoint) => break checkpoint,
                None => sleep(TICK).await,
            }
        };
        let parts =
            backup_parts(checkpoint.records.into_iter().map(|record| (record.key, record.value)));
        let parts = parts.map_err(|cause| Status::data_loss(cause.to_string()))?;
        Ok(futures::stream::iter(parts).map(|part| Ok(ExportResponse { part: Some(part) })).boxed())
    }
}
