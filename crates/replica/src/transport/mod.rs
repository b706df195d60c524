//! Carries Raft messages and snapshots between replicas, over gRPC.

mod byte_budget;
mod inbound;
mod outbound;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tonic::transport::Channel;

pub use self::byte_budget::{ByteBudget, Reservation};
pub use self::outbound::Outbox;
use crate::disk::{Fault, Snapshot, StoredLog};
use crate::folder::{Folder, FolderDisk};
use crate::identity::{Estrangement, Identity};
use crate::pb::Greeting;
use crate::pb::raft_service_server::RaftServiceServer;
use crate::replica::Delivery;

/// Above the largest entry that a shard proposes.
const MESSAGE_BYTES: usize = 256 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

type Dial = dyn Fn(&str) -> Option<Channel> + Send + Sync;

/// What the network has brought. Keep the reservation until the replica has taken it.
pub struct Arrival(pub Delivery, pub Reservation);

/// A replica's end of the network. What arrives goes to an inbox of the host's own type.
pub struct Transport<T> {
    folder: Mutex<Folder>,
    dial: Box<Dial>,
    inbox: mpsc::Sender<T>,
    memory: ByteBudget,
    /// Where peers said they are, for answering a leader before knowing the members.
    addresses: Mutex<HashMap<u64, String>>,
}

impl<T: From<Arrival> + Send + 'static> Transport<T> {
    pub fn new(
        folder: Folder,
        dial: impl Fn(&str) -> Option<Channel> + Send + Sync + 'static,
        inbox: mpsc::Sender<T>,
    ) -> Arc<Self> {
        let (folder, dial) = (Mutex::new(folder), Box::new(dial));
        Arc::new(Self {
            folder,
            dial,
            inbox,
            memory: ByteBudget::default(),
            addresses: Mutex::default(),
        })
    }

    pub fn service(self: &Arc<Self>) -> RaftServiceServer<inbound::Service<T>> {
        RaftServiceServer::new(inbound::Service(Arc::clone(self)))
            .max_decoding_message_size(MESSAGE_BYTES)
    }

    pub fn identity(&self) -> Identity {
        lock(&self.folder).identity().clone()
    }

    /// Settles whether a replica with a new folder is a founder or a newcomer. The service must be
    /// running, since the other founders are asking too.
    pub async fn settle_identity(self: &Arc<Self>) -> Result<(), Fault> {
        let Identity { founders, address, .. } = self.identity();
        let (others, mut told) = (founders.iter().filter(|it| **it != address), Vec::new());
        while self.identity().applying {
            let mut greetings = JoinSet::new();
            for peer in others.clone().cloned() {
                let transport = Arc::clone(self);
                greetings.spawn(async move {
                    transport.greet(&peer).await.map(|it| it.0).filter(|it| it.address == peer)
                });
            }
            let answers: Vec<_> = greetings.join_all().await.into_iter().flatten().collect();
            lock(&self.folder).edit(|identity| identity.settle(&answers))?;
            let is_ready = |peer: &String| {
                answers.iter().any(|it| it.address == *peer && it.founders == founders)
            };
            let awaited: Vec<_> = others.clone().filter(|peer| !is_ready(peer)).collect();
            if !self.identity().applying {
                break;
            }
            if !awaited.is_empty() && awaited != told {
                tracing::info!(
                    ?awaited,
                    "the folder is new, so it waits for all of the shard's replicas to run with \
                         the same cluster file"
                );
                told = awaited;
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        Ok(())
    }

    /// Reads the folder. Blocks.
    pub fn open_disk(&self) -> Result<(FolderDisk, StoredLog, Snapshot), Fault> {
        let path = lock(&self.folder).path().to_owned();
        let opened = FolderDisk::open(&path, &self.identity())?;
        lock(&self.folder).edit(|identity| identity.has_log = true)?;
        Ok(opened)
    }

    fn meet(&self, peer: &Greeting) -> Result<Result<(), Estrangement>, Fault> {
        let met = lock(&self.folder).edit(|identity| identity.meet(peer))?;
        if met.is_ok() {
            lock(&self.addresses).insert(peer.id, peer.address.clone());
        }
        Ok(met)
    }

    /// Like [`Transport::meet`], for a caller that can only hang up.
    fn trusts(&self, peer: &Greeting) -> Result<(), String> {
        self.meet(peer).map_err(|fault| fault.to_string())?.map_err(|cause| cause.to_string())
    }

    async fn deliver(&self, delivery: Delivery) -> bool {
        let bytes = match &delivery {
            Delivery::Message(envelope) => envelope.message.len(),
            Delivery::Snapshot(..) => usize::MAX,
            Delivery::SnapshotSent { .. } | Delivery::Unreachable(_) => 0,
        };
        let memory = self.memory.reserve(bytes).await;
        self.inbox.send(Arrival(delivery, memory).into()).await.is_ok()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
