//! The simulated network. Raft messages are lost, repeated and reordered. A router's session is
//! like TCP: in order, held up by a partition, and delivered late or never when it ends.

use std::sync::Arc;
use std::time::Duration;

use allot_replica::{Delivery, Outbound};
use allot_router::Network;
use allot_wire::pb::{ExportResponse, ProbeResponse, SessionRequest, SessionResponse};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;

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
        let to = state.hosts.iter().find(|(_, it)| (it.shard, it.id) == (host.shard, message.to));
        let copies = usize::from(state.random.f64() >= state.weather.loss)
            + usize::from(state.random.f64() < state.weather.duplication);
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
        let began = Instant::now();
        sleep(self.world.delay()).await;
        while self.world.is_blocked(from, to) {
            (began.elapsed() < KEEP_ALIVE).then_some(())?;
            sleep(RESEND).await;
        }
        Some(())
    }

    async fn connect(&self, address: &str) -> Option<Process<mpsc::Sender<Input>>> {
        self.travel(&self.name, address).await?;
        self.travel(address, &self.name).await?;
        self.world.state().hosts.get(address)?.process.clone().filter(|_| !self.life.is_cancelled())
    }
}

#[tonic::async_trait]
impl Network for SimNetwork {
    async fn probe(&self, address: &str) -> Option<ProbeResponse> {
        let (reply, answer) = oneshot::channel();
        self.connect(address).await?.handle.try_send(Input::Probe(reply)).ok()?;
        answer.await.ok()
    }

    async fn open(
        &self,
        address: &str,
        mut requests: mpsc::Receiver<SessionRequest>,
    ) -> Option<BoxStream<'static, SessionResponse>> {
        let Process { handle: inbox, life } = self.connect(address).await?;
        let connection = life.child_token();
        self.world.state().connections.push(connection.clone());
        let ((replies, mut sent), (arrivals, arrived)) = (mpsc::channel(4096), mpsc::channel(4096));

        // What the router has sent still arrives after it has died, or given the session up.
        let (this, to, broken) = (self.clone(), address.to_owned(), connection.clone());
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while requests.recv_many(&mut batch, 64).await > 0 && !broken.is_cancelled() {
                if this.travel(&this.name, &to).await.is_none() {
                    return broken.cancel();
                }
                for request in batch.drain(..) {
                    let input = request
                        .kind
                        .map(|kind| Input::Request((request.id, replies.clone()), kind));
                    input.map(|input| inbox.try_send(input).is_ok());
                }
            }
        });
        let (this, from) = (self.clone(), address.to_owned());
        tokio::spawn(connection.run_until_cancelled_owned(async move {
            let mut batch = Vec::new();
            while sent.recv_many(&mut batch, 64).await > 0
                && this.travel(&from, &this.name).await.is_some()
            {
                batch.drain(..).for_each(|reply| drop(arrivals.try_send(reply)));
            }
        }));
        Some(ReceiverStream::new(arrived).boxed())
    }

    async fn export(
        &self,
        _: &str,
        _: u64,
    ) -> Result<BoxStream<'static, Result<ExportResponse, Status>>, Status> {
        Err(Status::unimplemented("the simulator takes no backups"))
    }
}
